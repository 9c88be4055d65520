"""The post-filter: a small convolutional network, in integers, that removes quantization noise.

It is shrinkage in a learned, redundant transform. One convolution makes features, much like the
DCTs of shifted blocks. From their magnitudes and the side information, a trunk of residual blocks
judges how much of each feature is noise. A last convolution turns that into a correction. It
starts out as a mild shrinkage of small DCTs, in the spirit of ffmpeg's `spp` filter.

    samples -> 3×3 -> features -------------------------------> × -> 3×3 -> correction
                         |                                      |
                     magnitudes -> 1×1 -> residual blocks -> 1×1 (gates)
            side information ----/

It works at half resolution: the four samples of a 2×2 group are channels.

- `stage.py` is what the decoder and the encoder call.
- `reference.py` defines the filter, in torch and for any device.
- `cpu.py` is the same on the compiled loops of `convolution.py` and `loops.py`.
- `constants.py` has the channels and the fixed-point formats.
"""
