import pytest
import torch
from oracles import photo

import torchbilevel as tb


def restored(sampling, images):
    with torch.no_grad():
        model = tb.VariationalModel(tb.TV(0.003, isotropic=True), sampling)
        return model(torch.fft.fft2(images, norm="ortho"), tolerance=1e-2)


def test_a_grown_pattern_spends_its_budget_and_beats_the_lowest_lines_on_other_images():
    training, unseen = (
        torch.stack([photo(24, top=top, left=left) for left in (60, 90, 120)])[:, None].float()
        for top in (30, 60)
    )
    rows = torch.fft.fftfreq(24, 1 / 24)[:, None].round()
    grown, lowest = tb.FourierSampling(rows == 0), tb.FourierSampling(rows.abs() <= 3)
    for _ in range(3):
        grown.add_samples(restored(grown, training) - training, 2)
    assert grown.weight.sum() == lowest.weight.sum() == 7
    assert (restored(grown, unseen) - unseen).norm() < 0.9 * (restored(lowest, unseen) - unseen).norm()


@pytest.mark.parametrize(
    ("weight", "count", "cause"),
    [(torch.ones(8, 1), 1, "boolean mask"), (torch.arange(8)[:, None] < 6, 3, "the 2")],
)
def test_a_learned_weight_or_too_many_samples_are_refused(weight, count, cause):
    with pytest.raises(tb.InputError, match=cause):
        tb.FourierSampling(weight).add_samples(torch.rand(8, 8), count)
