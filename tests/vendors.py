"""Small files in formats that this program reads but does not write."""

import struct

import imagecodecs
import numpy as np


def ser(frames, colour=0, flag=0, depth=None):
    count, height, width = frames.shape[:3]
    fields = struct.pack("<7i", 0, colour, flag, width, height, depth or 8 * frames.itemsize, count)
    return (b"LUCAM-RECORDER" + fields).ljust(178, b"\0") + frames.tobytes()


def dv(data, spacing, waves):
    """`data` is CZYX uint16, taken with a lens of NA 1.35."""
    channels, planes, height, width = data.shape
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, width, height, channels * planes, 6)
    struct.pack_into("<3f", header, 40, *spacing[::-1])
    struct.pack_into("<h", header, 96, -16224)
    struct.pack_into("<h", header, 162, 10003)
    struct.pack_into("<h", header, 180, 1)
    struct.pack_into(f"<{1 + channels}h", header, 196, channels, *waves)
    return bytes(header) + data.astype("<u2").tobytes()


def lif(data, step_um):
    """`data` is ZYX uint8, from a confocal with an NA of 1.3."""
    strides = zip((3, 2, 1), data.shape, data.strides, strict=True)
    dimensions = [
        f'<DimensionDescription DimID="{axis}" NumberOfElements="{n}" Origin="0" Length="{(n - 1) * step_um}e-6" '
        f'Unit="m" BitInc="0" BytesInc="{stride}"/>'
        for axis, n, stride in strides
    ]
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="cells"><Data><Image>'
        '<ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
        'Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0" NameOfMeasuredQuantity=""/></Channels>'
        f"<Dimensions>{''.join(dimensions[::-1])}</Dimensions></ImageDescription>"
        '<ATLConfocalSettingDefinition NumericalAperture="1.3" RefractionIndex="1.46">'
        '<Detector Channel="1" IsActive="1"/><MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="GFP"/>'
        "</ATLConfocalSettingDefinition></Image></Data>"
        f'<Memory Size="{data.nbytes}" MemoryBlockID="MemBlock_1"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, data.nbytes, 0x2A, 10) + "MemBlock_1".encode("utf-16-le")
    return head + block + data.tobytes()


def czi(data, spacing, zstd=False, finer=1, lzw=False, shear="None"):
    """`data` is ZYX uint16, from a lens with an NA of 1.4. Each plane is stored as a left and a right tile.

    It is stored this many times `finer` than the pixels that it covers, and its frames would be 2.5 s apart.
    """

    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    distances = "".join(
        f'<Distance Id="{a}"><Value>{s}e-6</Value></Distance>' for a, s in zip("ZYX", spacing, strict=True)
    )
    xml = (
        f"<ImageDocument><Metadata><Scaling><Items>{distances}</Items></Scaling><Information><Image><Dimensions>"
        '<Channels><Channel Name="GFP"><EmissionWavelength>520</EmissionWavelength><Color>#FF00FF80</Color></Channel>'
        f"</Channels><Z><ZAxisShear>{shear}</ZAxisShear></Z><T><Positions><Interval><Increment>2.5</Increment></Interval></Positions></T>"
        '</Dimensions></Image><Instrument><Objectives><Objective Id="1"><LensNA>1.4</LensNA><Immersion>Oil</Immersion>'
        "</Objective></Objectives></Instrument></Information></Metadata></ImageDocument>"
    ).encode()
    body, entries, half = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml), [], data.shape[2] // 2
    for z, side in np.ndindex(len(data), 2):
        tile = data[z, :, side * half : (side + 1) * half].astype("<u2")
        pixels = tile.repeat(finer, 0).repeat(finer, 1).tobytes()
        if lzw:
            pixels = imagecodecs.lzw_encode(pixels)
        if zstd:
            pixels = b"\3\1\1" + imagecodecs.zstd_encode(np.frombuffer(pixels, "u1").reshape(-1, 2).T.tobytes())
        places = (b"X", side * half - 7, half), (b"Y", 0, len(tile)), (b"Z", z, 1), (b"M", side, 1)
        entry = struct.pack("<2siqiiBB4si", b"DV", 1, 544 + len(body), 0, 6 * zstd + 2 * lzw, 0, 0, b"", len(places))
        entries.append(
            entry
            + b"".join(struct.pack("<4siifi", axis, at, n, 0, n * finer ** (axis in b"XY")) for axis, at, n in places)
        )
        body += segment(
            b"ZISRAWSUBBLOCK", (struct.pack("<iiq", 0, 0, len(pixels)) + entries[-1]).ljust(256, b"\0") + pixels
        )
    header = struct.pack("<iiii16s16siqqiq", 1, 0, 0, 0, b"", b"", 0, 544 + len(body), 544, 0, 0).ljust(512, b"\0")
    return (
        segment(b"ZISRAWFILE", header)
        + body
        + segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    )


def paletted_avi(frames, palette):
    """Uncompressed 8-bit frames, as ImageJ writes them. `palette` has 256 rows of red, green and blue."""

    def chunk(name, body):
        return name + struct.pack("<I", len(body)) + body

    count, height, width = frames.shape
    size, table = height * width, np.pad(palette[:, ::-1], [(0, 0), (0, 1)]).astype("u1").tobytes()
    main = chunk(b"avih", struct.pack("<10I16x", 40_000, 0, 0, 16, count, 0, 1, size, width, height))
    stream = chunk(b"strh", b"vidsDIB " + struct.pack("<10I8x", 0, 0, 0, 1, 25, 0, count, size, 0, 0))
    layout = chunk(b"strf", struct.pack("<IiiHH6I", 40, width, height, 1, 8, 0, size, 0, 0, 256, 0) + table)
    head = chunk(b"LIST", b"hdrl" + main + chunk(b"LIST", b"strl" + stream + layout))
    pixels = chunk(b"LIST", b"movi" + b"".join(chunk(b"00db", frame[::-1].tobytes()) for frame in frames))
    index = chunk(b"idx1", b"".join(b"00db" + struct.pack("<3I", 16, 4 + i * (8 + size), size) for i in range(count)))
    return chunk(b"RIFF", b"AVI " + head + pixels + index)
