"""What bought devices send, written out from their documents and not with the drivers' DBCs."""

import struct

from bmsd.bus.link import EXTENDED_ID


def bmw(frame_id, payload, count):
    """CRC-8 with polynomial 0x1D, as a long division."""
    data = payload.ljust(6, b"\0") + bytes([count % 15 << 4])
    rest = int.from_bytes(struct.pack("<H", frame_id) + data) << 8
    while rest > 0xFF:
        rest ^= 0x11D << rest.bit_length() - 9
    return frame_id, data + bytes([rest])


def bmw_status(board, count):
    return [bmw(0x100 + board, b"", count), (0x200 + board, b"\x33\x34\x40\x3b\x3a\0\0\0")]


def bmw_board(driver, board, count, cells=None, sensors=b"\x3c\x3c\x3c\x3c"):
    most = 16 if driver == "bmw-phev" else 12
    words = struct.pack(f"<{most}H", *(3700 if n < (cells or most) else 0 for n in range(most)))
    pages = [words[at : at + 6] for at in range(0, len(words), 6)]
    pages += [sensors[:3] + b"\x5f"] if driver == "bmw-phev" else [struct.pack("<H", 44400), sensors + b"\x5f"]
    return bmw_status(board, count) + [bmw(0x120 + 16 * n + board, page, count) for n, page in enumerate(pages)]


def outlander(board, cells_mv=(3900,) * 8, sensors=b"\x46" * 5):
    words = struct.pack(f">{len(cells_mv)}H", *cells_mv).ljust(16, b"\xff")
    pages = [b"\0\x30" + sensors + b"\xff", words[:8], words[8:]]
    return [(0x601 + 16 * board + n, page) for n, page in enumerate(pages)]


def ivt(count, order="big", values=(-2500, 375_808, 12)):
    results = [value.to_bytes(4, order, signed=True) for value in values]
    return [(0x521 + n, bytes([n, count % 16]) + result) for n, result in enumerate(results)]


def cab(current_ma=-641, frame_id=0x3C2):
    return [(frame_id, struct.pack(">I", 0x8000_0000 + current_ma) + b"\xc8CAB")]


def j1850(data):
    """CRC-8/SAE-J1850, as a long division."""
    rest = int.from_bytes(data) << 8 ^ 0xFF << 8 * len(data)
    while rest > 0xFF:
        rest ^= 0x11D << rest.bit_length() - 9
    return rest ^ 0xFF


def cab24(count, current_ma=-641, status=0):
    data = bytes([count % 16 << 4 | status]) + (0x80_0000 + current_ma).to_bytes(3) + b"\x80\0\0"
    return [(0x3C2, data + bytes([j1850(data)]))]


def elcon(address=0xE5):
    return [(EXTENDED_ID | 0x18FF_5000 | address, struct.pack(">HH4x", 3800, 15))]


def jk(address=0, cells=7, pack_v=None):
    words = struct.pack(f"<{cells}H", *[3300] * cells)
    frames = [
        (0x2F4, struct.pack("<HHB3x", round(10 * (pack_v or 3.3 * cells)), 4000, 50)),
        (0x4F4, struct.pack("<HBHB2x", 3300, 1, 3300, 2)),
        (EXTENDED_ID | 0x18F2_28F4, b"\x10\x49\x49\x00\x49\xff\0\0"),
    ]
    for page, at in enumerate(range(0, len(words), 8)):
        frames.append((EXTENDED_ID | 0x18E0_28F4 + (page << 16), words[at : at + 8].ljust(8, b"\0")))
    return [(frame_id + address, data) for frame_id, data in frames] + [(EXTENDED_ID | 0x1806_E5F4, bytes(8))]


def candump(frames_at, channel="can0", every_s=0.1):
    """`frames_at` gives the frames of each of five rounds."""
    return "".join(line(n * every_s, channel, *frame) for n in range(5) for frame in frames_at(n))


def line(time_s, channel, frame_id, data):
    name = f"{frame_id & ~EXTENDED_ID:08X}" if frame_id & EXTENDED_ID else f"{frame_id:03X}"
    return f"({time_s:.6f}) {channel} {name}#{data.hex()}\n"
