"""Exact and lossy alpha."""

import pytest
import torch
from support import psnr, scene

import vqtorch


def cut_out():
    y, x = torch.meshgrid(torch.arange(160), torch.arange(160), indexing="ij")
    inside = (y - 70) ** 2 + (x - 90) ** 2 < 40**2
    return torch.cat([scene(3, 160, 160), 255 * inside.byte()[None]]), inside


def soft():
    alpha = (1.5 * scene(1, 160, 192, seed=3).float() - 60).clamp(0, 255).byte()
    alpha[..., :5] = 0
    return torch.cat([scene(3, 160, 192), alpha])


def test_hidden_colours_cost_no_more_than_if_they_were_zeroed():
    image, inside = cut_out()
    zeroed = image * inside
    files = (
        vqtorch.encode(image, psnr=36, alpha="lossy"),
        vqtorch.encode(zeroed, psnr=36, alpha="lossy"),
    )
    assert files[0] == files[1]
    decoded = vqtorch.decode(files[0])
    assert decoded[3].equal(image[3]) and 36 <= psnr(image[:3, inside], decoded[:3, inside]) < 36.2

    as_it_is = vqtorch.decode(vqtorch.encode(zeroed, size=len(files[0])))
    assert psnr(image[:3, inside], as_it_is[:3, inside]) < 36


def test_lossy_alpha_meets_a_rate_and_keeps_its_ends():
    image = soft()
    data = vqtorch.encode(image, bpp=1, alpha="lossy")
    decoded = vqtorch.decode(data)
    alpha, visible = decoded[3], image[3] > 0
    assert 0.97 < 8 * len(data) / alpha.numel() <= 1
    of_colours = psnr(image[:3, visible], decoded[:3, visible])
    assert psnr(image[3], alpha) == pytest.approx(of_colours, abs=3)
    for end in (0, 255):
        assert (image[3] == end).any() and (alpha == end).equal(image[3] == end)


@pytest.mark.parametrize(
    ("make", "cause"), [(lambda: cut_out()[0], "hidden under alpha 0"), (soft, "exact alpha takes")]
)
def test_a_notice_names_the_option_where_it_would_help(make, cause):
    image = make()
    with pytest.warns(vqtorch.Notice, match=f"{cause}.*--alpha lossy"):
        exact = vqtorch.encode(image)
    assert vqtorch.decode(exact)[3].equal(image[3])
    assert len(vqtorch.encode(image, alpha="lossy")) < 0.75 * len(exact)


def test_a_wrong_mode_is_named():
    with pytest.raises(vqtorch.Error, match="no alpha 'none'; choose from exact, lossy"):
        vqtorch.encode(scene(4, 8, 8), alpha="none")
