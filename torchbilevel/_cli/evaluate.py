"""``torchbilevel evaluate``."""

from argparse import Namespace

import torch
from torch import Tensor, nn

from torchbilevel._cli.console import progress, say
from torchbilevel._cli.folder import RunFolder, document
from torchbilevel._cli.group import open_device
from torchbilevel._cli.levels import in_library_units
from torchbilevel._cli.scores import score, summary, table
from torchbilevel._cli.sources import Pairs, blur_kernel, check_all
from torchbilevel._cli.trained import Trained, open_trained
from torchbilevel._core.errors import FileFormatError, InputError
from torchbilevel._models.variational import Deconvolution
from torchbilevel._operators.blur import Blur


def _own_kernel(model: nn.Module) -> Tensor | None:
    blurs = (module for module in model.modules() if isinstance(module, Blur | Deconvolution))
    return next((blur.kernel().detach().cpu() for blur in blurs), None)


def _simulation(options: Namespace, trained: Trained) -> tuple[float, Tensor | None]:
    """As the options say, and otherwise as in training. A model is never scored on its own kernel unasked."""
    noise, kernel = options.noise, None if options.blur is None else blur_kernel(options.blur)
    deblurs = _own_kernel(trained.restorer.model) is not None
    stored = trained.report.get("simulation")
    try:
        if stored and noise is None:
            noise = float(stored["noise"])
        if stored and kernel is None and stored["kernel"]:
            kernel = torch.tensor(stored["kernel"])
    except (KeyError, TypeError, ValueError):
        raise FileFormatError(
            f"{RunFolder(options.run).report} is damaged: its simulation cannot be read"
        ) from None
    if noise is None or (deblurs and kernel is None):
        missing = "--noise and --blur" if deblurs else "--noise"
        raise InputError(
            f"{options.run} does not say how to simulate measurements; give {missing}, or real pairs"
        )
    return noise, kernel


def run(options: Namespace) -> None:
    trained = open_trained(options.run, open_device(options.device))
    restorer, simulation = trained.restorer, None if options.clean else _simulation(options, trained)
    pairs = Pairs(options, trained.file_whites)
    pairs.blur = _own_kernel(restorer.model)
    unlabelled = restorer.white is None and not options.white
    if unlabelled:
        restorer.white = in_library_units(pairs.measured[0], pairs.white_of(0))
    if simulation:
        noise, kernel = simulation
        # A run that stores no white level stored its noise in the model's units.
        pairs.simulate(
            noise / (restorer.white or 1) if unlabelled and options.noise is None else noise, kernel
        )
    chosen = pairs.reserved() or range(len(pairs))
    check_all((pairs[i] for i in chosen), restorer)
    pairs.announce()
    with progress((pairs[i] for i in chosen), total=len(chosen), unit="image") as bar:
        scores = summary([score(example, restorer.image(example.measured)) for example in bar])
    say(document("scores", scores) if options.json else table(scores))
