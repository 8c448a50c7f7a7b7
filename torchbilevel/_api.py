"""The names of ``torchbilevel``. Each is a promise, so there are as few as will do."""

from torchbilevel._core.errors import ConvergenceWarning, DivergenceError, FileFormatError, InputError
from torchbilevel._core.result import Record, Result
from torchbilevel._functionals.base import Penalty, Potential
from torchbilevel._functionals.penalties import (
    Box,
    NonNegative,
    NonNegativeL1,
    Simplex,
    SumPenalty,
    TVPenalty,
)
from torchbilevel._functionals.poisson import Poisson
from torchbilevel._functionals.potentials import SmoothL1
from torchbilevel._functionals.split import Split, Term
from torchbilevel._io.image_files import read_image, read_stack, write_image, write_stack
from torchbilevel._io.saving import load, save
from torchbilevel._models.base import InnerProblem
from torchbilevel._models.filters import FilterBank
from torchbilevel._models.pretrained import pretrained
from torchbilevel._models.regularizers import TV, Regularizer, SecondOrderTV, Tikhonov
from torchbilevel._models.tgv import TGV
from torchbilevel._models.variational import Deconvolution, TVDenoising, VariationalModel
from torchbilevel._noise.estimate import estimate_noise
from torchbilevel._operators.blur import Blur
from torchbilevel._operators.generic import LinearOperator
from torchbilevel._operators.kernels import FreeKernel, RingKernel
from torchbilevel._operators.multicoil import MultiCoil
from torchbilevel._operators.radon import Radon
from torchbilevel._operators.sampling import Downsample, FourierSampling, Mask
from torchbilevel._steps.methods import Automatic
from torchbilevel._steps.paper_methods import AID, FEFB, FIFB, Implicit
from torchbilevel._training.fit import fit
from torchbilevel._training.layer import SingleLoop
from torchbilevel._training.objectives.held_out import HeldOut
from torchbilevel._training.objectives.sure import SURE
from torchbilevel._training.restoration import restore

__all__ = [
    "AID",
    "FEFB",
    "FIFB",
    "SURE",
    "TGV",
    "TV",
    "Automatic",
    "Blur",
    "Box",
    "ConvergenceWarning",
    "Deconvolution",
    "DivergenceError",
    "Downsample",
    "FileFormatError",
    "FilterBank",
    "FourierSampling",
    "FreeKernel",
    "HeldOut",
    "Implicit",
    "InnerProblem",
    "InputError",
    "LinearOperator",
    "Mask",
    "MultiCoil",
    "NonNegative",
    "NonNegativeL1",
    "Penalty",
    "Poisson",
    "Potential",
    "Radon",
    "Record",
    "Regularizer",
    "Result",
    "RingKernel",
    "SecondOrderTV",
    "Simplex",
    "SingleLoop",
    "SmoothL1",
    "Split",
    "SumPenalty",
    "TVDenoising",
    "TVPenalty",
    "Term",
    "Tikhonov",
    "VariationalModel",
    "estimate_noise",
    "fit",
    "load",
    "pretrained",
    "read_image",
    "read_stack",
    "restore",
    "save",
    "write_image",
    "write_stack",
]
