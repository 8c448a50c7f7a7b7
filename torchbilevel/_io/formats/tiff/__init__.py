"""TIFF through tifffile: single images, plain stacks of pages, ImageJ hyperstacks and OME-TIFF."""
