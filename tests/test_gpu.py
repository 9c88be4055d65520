import pytest
import torch
from support import clusters, distortion, psnr, scene

import vqtorch
from vqtorch import codecs

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("kind", [vqtorch.LBG, vqtorch.SOFM])
def test_codebooks_train_as_on_the_cpu(kind):
    x = clusters(50_000)
    expected = distortion(x, kind(32, effort=3).fit(x).codebook)
    for data in (x.cuda(), x.cuda().split(7000)):
        codebook = kind(32, effort=3).fit(data).codebook
        assert codebook.is_cuda and distortion(x, codebook.cpu()) == pytest.approx(
            expected, rel=0.03
        )


@pytest.mark.parametrize("codec", codecs.NUMBERS)
def test_files_decode_to_the_same_pixels_on_both_devices(codec):
    image = scene(4)
    for data in (vqtorch.encode(image, codec), vqtorch.encode(image.cuda(), codec)):
        assert torch.equal(vqtorch.decode(data, device="cuda").cpu(), vqtorch.decode(data))


def test_a_codec_trains(pictures, tmp_path):
    vqtorch.train_codec(
        pictures, path := tmp_path / "m", "sofm", device="cuda", classes=5, passes=2
    )
    assert psnr(scene(), vqtorch.decode(vqtorch.encode(scene(), model=path), model=path)) > 32
