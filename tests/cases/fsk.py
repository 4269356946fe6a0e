from cases import Case

RETUNES = [
    {"deviation_hz": 1_900},
    {"deviation_hz": 9_000},
    {"channel": {"offset_hz": 9_100}},
    {"channel": {"bandwidth_hz": 30_000}},
]
FSK = {"kind": "fsk", "symbol_rate": 4_800, "deviation_hz": 1_800, "channel": {"offset_hz": 9_000}}
CASES = {
    "fsk": Case(FSK, {"offset_hz": 9_200}, RETUNES, count=3_000),
    "fsk-real": Case(FSK, {"offset_hz": 9_000, "ebn0_db": 12}, RETUNES, real=True, count=3_000),
}
