"""CRC-8 by long division, so that it shares no mistake with the drivers' table."""

from functools import cache

SAE_J1850 = 0x11D  # x^8 + x^4 + x^3 + x^2 + 1


def crc_remainder(data: bytes, initial: int = 0, divisor: int = SAE_J1850) -> int:
    remainder = initial
    for byte in data:
        remainder = _remainder((remainder ^ byte) << 8, divisor)
    return remainder


@cache
def _remainder(dividend: int, divisor: int) -> int:
    while dividend > 0xFF:
        dividend ^= divisor << (dividend.bit_length() - 9)
    return dividend
