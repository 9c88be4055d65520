import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from ssimulacra2 import compute_ssimulacra2
from support import DATA, jpeg, needs_data, scene

import vqtorch
from vqtorch import metrics
from vqtorch.io.images import to_pillow

MEASURES = [metrics.psnr, metrics.ssim, metrics.ms_ssim, metrics.ssimulacra2]
ORIGINAL = scene()
DAMAGED = torch.stack([vqtorch.read_image(jpeg(ORIGINAL, quality)) for quality in (10, 50, 90)])


def by_the_package(a, b, folder):
    for name, image in (("a.png", a), ("b.png", b)):
        to_pillow(image).save(folder / name)
    return compute_ssimulacra2(folder / "a.png", folder / "b.png")


@pytest.mark.parametrize("shape", [(3, 250, 333), (1, 96, 128), (3, 37, 61), (3, 8, 9)], ids=str)
@pytest.mark.parametrize("quality", [10, 90])
def test_ssimulacra2_agrees_with_the_package(shape, quality, tmp_path):
    damaged = vqtorch.read_image(jpeg(image := scene(*shape), quality))
    expected = by_the_package(image, damaged, tmp_path)
    assert metrics.ssimulacra2(image, damaged) == pytest.approx(expected, abs=0.01)


@needs_data
def test_ssimulacra2_agrees_with_the_package_on_a_photograph(tmp_path):
    image = vqtorch.read_image(DATA / "kodak" / "kodim05.png")
    damaged = vqtorch.read_image(jpeg(image, 50))
    expected = by_the_package(image, damaged, tmp_path)
    assert metrics.ssimulacra2(image, damaged) == pytest.approx(expected, abs=0.01)


def test_ssimulacra2_does_not_see_what_alpha_hides():
    alpha = (torch.arange(128) < 64).byte().expand(1, 96, -1) * 255
    hidden, seen = (torch.cat([ORIGINAL * (alpha == value), alpha]) for value in (255, 0))
    original = torch.cat([ORIGINAL, alpha])
    assert metrics.ssimulacra2(original, hidden) == 100 and metrics.ssimulacra2(original, seen) < 0


def test_psnr_and_ssim_agree_with_scikit_image():
    a, b = ORIGINAL.numpy(), DAMAGED[0].numpy()
    options = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    assert metrics.psnr(ORIGINAL, DAMAGED[0]) == pytest.approx(peak_signal_noise_ratio(a, b))
    assert metrics.ssim(ORIGINAL, DAMAGED[0]) == pytest.approx(
        structural_similarity(a, b, **options), abs=1e-5
    )


@pytest.mark.parametrize("measure", MEASURES)
def test_every_form_of_the_images_gives_the_same(measure, monkeypatch):
    each = torch.stack([measure(ORIGINAL, image) for image in DAMAGED])
    assert each.shape == (3,) and each[0] < each[1] < each[2]
    monkeypatch.setattr(metrics, "_BATCH_SAMPLES", 2 * ORIGINAL.numel())
    for found in (
        measure(ORIGINAL, DAMAGED),
        measure(ORIGINAL.expand_as(DAMAGED) / 255, DAMAGED.double() / 255),
        measure(to_pillow(ORIGINAL), DAMAGED.permute(0, 2, 3, 1).numpy()),
        measure(ORIGINAL * 16.0, DAMAGED * 16.0, peak=255 * 16),
    ):
        torch.testing.assert_close(found, each, rtol=1e-4, atol=0)


@pytest.mark.parametrize("side", [1, 5, 40])
def test_an_exact_image_scores_full_marks(side):
    image = scene(1, side, side)[0]
    assert [float(measure(image, image)) for measure in MEASURES] == [100, 1, 1, 100]


def test_bd_rate_takes_rows_or_points():
    rates = np.array([0.2, 0.4, 0.9, 2.0])
    anchor = rates, 30 + 6 * np.log2(rates)
    assert metrics.bd_rate(anchor, (0.75 * rates, anchor[1])) == pytest.approx(-25)
    assert metrics.bd_rate(anchor, list(zip(2 * rates, anchor[1], strict=True))) == pytest.approx(
        100
    )
    with pytest.raises(vqtorch.Error, match="no range of qualities in common"):
        metrics.bd_rate(anchor, (rates, anchor[1] + 50))


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (ORIGINAL, ORIGINAL[:1], "one shape"),
        (DAMAGED, DAMAGED[:2], "one shape"),
        (ORIGINAL.float(), ORIGINAL.float(), "from 0 to 1"),
        (torch.zeros(8, 8, 9), torch.zeros(8, 8, 9), "1 to 4 channels"),
    ],
)
def test_mistakes_are_named(a, b, message):
    with pytest.raises(vqtorch.Error, match=message):
        metrics.psnr(a, b)
