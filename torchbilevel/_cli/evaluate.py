"""``torchbilevel evaluate``."""

from argparse import Namespace

import torch
from torch import nn
from tqdm import tqdm

from torchbilevel._cli.console import say
from torchbilevel._cli.folder import RunFolder, document, open_model, read_document
from torchbilevel._cli.group import open_device
from torchbilevel._cli.restorer import Restorer
from torchbilevel._cli.scores import score, summary, table
from torchbilevel._cli.sources import (
    Simulation,
    blur_kernel,
    check_all,
    examples,
    open_pairs,
    reserved_samples,
)
from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._models.variational import Deconvolution
from torchbilevel._operators.blur import Blur


def _simulation(options: Namespace, model: nn.Module) -> Simulation:
    """As the options say, and otherwise as in training. A model is never scored on its own kernel unasked."""
    noise, kernel = options.noise, None if options.blur is None else blur_kernel(options.blur)
    deblurs = any(isinstance(module, Blur | Deconvolution) for module in model.modules())
    report = RunFolder(options.run).report
    if (noise is None or (deblurs and kernel is None)) and report.is_file():
        trained = read_document(report, "report").get("simulation")
        try:
            if trained and noise is None:
                noise = float(trained["noise"])
            if trained and kernel is None and trained["kernel"]:
                kernel = torch.tensor(trained["kernel"])
        except (KeyError, TypeError, ValueError):
            raise FileFormatError(f"{report} is damaged: its simulation cannot be read") from None
    if noise is None or (deblurs and kernel is None):
        missing = "--noise and --blur" if deblurs else "--noise"
        raise InputError(
            f"{options.run} does not say how to simulate measurements; give {missing}, or real pairs"
        )
    return Simulation(noise, kernel)


def run(options: Namespace) -> None:
    restorer = Restorer(open_model(options.run), open_device(options.device))
    simulation = None if options.clean else _simulation(options, restorer.model)
    pairs = open_pairs(options, simulation)
    chosen = reserved_samples(options, pairs.names) or range(len(pairs))
    check_all(examples(pairs, chosen), restorer)
    with tqdm(examples(pairs, chosen), total=len(chosen), unit="image", leave=False) as bar:
        scores = summary([score(example, restorer.image(example.measured)) for example in bar])
    say(document("scores", scores) if options.json else table(scores))
