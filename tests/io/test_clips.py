import struct
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from support import DATA, needs_data, panning, psnr, same_frames, scene

import vqtorch
from vqtorch.io import clips, kinds
from vqtorch.io.images import to_pillow


def save(path, frames, codec="libx264", pixels="yuv420p", times=None, **options):
    with av.open(path, "w", options=options) as file:
        stream = file.add_stream(codec, rate=25, options={"qp": "0"})
        stream.height, stream.width, stream.pix_fmt = *frames[0][0].shape[1:], pixels
        stream.time_base = Fraction(1, 25)
        for number, frame in enumerate(frames):
            samples = torch.cat([planes.flatten() for planes in frame]).view(-1, stream.width)
            picture = av.VideoFrame.from_ndarray(samples.numpy(), "yuv420p")
            picture.pts = times[number] if times else number
            file.mux(stream.encode(picture))
        file.mux(stream.encode(None))
    return path


@pytest.mark.parametrize(("colour", "full"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("size", [(40, 56), (13, 7), (1, 1)])
def test_y4m_keeps_frames_rate_and_range(tmp_path, size, colour, full):
    form = clips.Format(*size[::-1], colour, Fraction(30000, 1001), Fraction(4, 3), full)
    assert clips.write(frames := panning(3, *size, colour), form, tmp_path / "a.y4m") == 3
    clip = clips.Clip((tmp_path / "a.y4m").rename(tmp_path / "no suffix"))
    assert kinds.is_clip(clip.path)
    assert clip.format == form
    assert same_frames(clip, frames) and same_frames(clip, frames)


def test_raw_yuv_needs_its_size(tmp_path):
    clips.write(frames := panning(3, 13, 7), clips.Format(7, 13), path := tmp_path / "a.yuv")
    assert path.stat().st_size == 3 * (13 * 7 + 2 * 7 * 4)
    assert same_frames(clips.Clip(path, (7, 13)), frames)
    with pytest.raises(vqtorch.Error, match=r"a\.yuv: raw YUV needs its size"):
        clips.Clip(path)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_no_frame_of_a_variable_rate_is_lost_or_repeated(tmp_path, name):
    frames = panning(6)
    assert same_frames(
        clips.Clip(save(tmp_path / name, frames, times=[0, 1, 2, 9, 10, 30])), frames
    )


def test_a_rotated_clip_comes_upright(tmp_path):
    data = save(tmp_path / "a.mp4", frames := panning(2)).read_bytes()
    one, at = 1 << 16, data.index(b"tkhd") + 44
    clockwise = struct.pack(">9i", 0, one, 0, -one, 0, 0, 0, 0, 1 << 30)
    (tmp_path / "a.mp4").write_bytes(data[:at] + clockwise + data[at + 36 :])
    clip = clips.Clip(tmp_path / "a.mp4")
    assert (clip.format.width, clip.format.height) == (40, 56)
    assert same_frames(clip, [[planes.rot90(-1, (1, 2)) for planes in frame] for frame in frames])


def test_deep_samples_are_scaled_with_a_notice(tmp_path):
    path = save(tmp_path / "a.mkv", frames := panning(2), "ffv1", "yuv444p10le")
    with pytest.warns(vqtorch.Notice, match="yuv444p10le frames are read as 8-bit 4:2:0"):
        first = next(iter(clips.Clip(path)))
    assert (first[0].int() - frames[0][0]).abs().max() <= 1


@pytest.mark.parametrize(("full", "levels"), [(False, (16, 235)), (True, (0, 255))])
def test_black_and_white_follow_the_range(full, levels):
    luma = torch.tensor(levels, dtype=torch.uint8).repeat_interleave(8).expand(1, 8, 16)
    frame = [luma, torch.full((2, 4, 8), 128, dtype=torch.uint8)]
    image = clips.to_image(frame, clips.Format(16, 8, full_range=full))
    assert image[:, 0, 0].max() <= 1 and image[:, 0, -1].min() >= 253


def test_a_folder_goes_in_numeric_order_and_comes_back(tmp_path):
    pictures = [scene(3, 33, 47, seed) for seed in range(3)]
    for number, picture in zip((2, 9, 10), pictures, strict=True):
        to_pillow(picture).save(tmp_path / f"f{number}.png")
    clip = clips.Clip(tmp_path)
    for frame, picture in zip(clip, pictures, strict=True):
        assert psnr(frame[0][0], np.asarray(to_pillow(picture).convert("L"))) > 50
    clips.write_images(list(clip), clip.format, tmp_path / "out")
    assert psnr(vqtorch.read_image(tmp_path / "out" / "000003.png"), pictures[2]) > 33

    to_pillow(scene(3, 8, 8)).save(tmp_path / "f11.png")
    with pytest.raises(vqtorch.Error, match=r"f11\.png is 8×8, not 47×33"):
        list(clips.Clip(tmp_path))


@pytest.mark.parametrize("name", ["a.y4m", "a.yuv", "a.mp4", "a.mkv"])
def test_a_clip_cut_short_gives_its_whole_frames_and_a_notice(tmp_path, name):
    frames, path = panning(20), tmp_path / name
    if name in ("a.y4m", "a.yuv"):
        clips.write(frames, clips.Format(56, 40), path)
    else:
        save(path, frames, **({"movflags": "faststart"} if name == "a.mp4" else {}))
    path.write_bytes(path.read_bytes()[: int(0.73 * path.stat().st_size)])
    with pytest.warns(vqtorch.Notice, match="cut short"):
        found = list(clips.Clip(path, (56, 40)))
    assert 0 < len(found) < 20 and same_frames(found, frames[: len(found)])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"words" * 50, "not a clip"),
        (b"ffconcat version 1.0\nfile other.y4m\n", "not a clip"),
        (b"YUV4MPEG2 W16 H16 F25:1\nFRAME\nabc", "no whole frame"),
        (b"YUV4MPEG2 W16000 H16000 F25:1\nFRAME\n", "over the limit"),
    ],
)
def test_what_is_no_clip_is_named(tmp_path, content, message):
    clips.write(panning(1), clips.Format(56, 40), tmp_path / "other.y4m")
    (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(vqtorch.Error, match=rf"a\.mp4: .*{message}"):
        clips.Clip(tmp_path / "a.mp4")


def test_the_limit_on_frames(tmp_path):
    clips.write(panning(3), clips.Format(56, 40), tmp_path / "a.y4m")
    with pytest.raises(vqtorch.Error, match="limit of 2 frames"):
        list(clips.Clip(tmp_path / "a.y4m", max_frames=2))


@needs_data
def test_the_shared_mp4():
    clip = clips.Clip(DATA / "clips" / "carphone_qcif.mp4")
    assert (clip.format.width, clip.format.height, len(list(clip))) == (176, 144, 120)
