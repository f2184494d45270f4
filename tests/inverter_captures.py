"""What two real inverters sent as they looked for a battery: the seconds, and the frame as candump writes it."""

# A Sungrow SH10RS, from sm133 in dalathegreat/Battery-Emulator pull request 552.
SUNGROW = [
    (1.079, "101#FAB9356700000000"),
    (1.329, "191#0000010600090400"),
    (1.579, "151#0053554E47524F57"),
    (1.829, "151#0100000000000000"),
    (4.579, "02007F00#0300000000000000"),
]
# A Growatt SPH, as romanbetwo reported it to ai-republic/bms-to-inverter.
GROWATT = [
    (0.076, "00008200#AA00000000000000"),
    (0.107, "00004200#02000000000000E8"),
    (0.107, "00004200#00000000000000E8"),
]
BYD_IDENTITY = [0x250, 0x290, 0x2D0, 0x3D0, 0x3D0, 0x3D0, 0x3D0]
PYLONTECH_IDENTITY = [0x7310, 0x7320, 0x7330, 0x7340]
PYLONTECH_READINGS = list(range(0x4210, 0x42A0, 0x10))
