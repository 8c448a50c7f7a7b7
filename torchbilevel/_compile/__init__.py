"""Whole steps fused by ``torch.compile``: when that pays, how they are traced, and what is rewritten first."""
