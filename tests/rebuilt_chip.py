"""A chip rebuilt from its exported file alone, in plain NumPy, as a lab's script would do it."""

import numpy as np


def convert(volts, bits, signed, top):
    if not bits:
        return volts
    if signed and bits == 1:
        return np.where(volts > 0, top, -top)
    most = 2 ** (int(bits) - int(signed)) - 1
    code = np.round(volts / np.where(top > 0, top, np.inf) * most)
    return np.clip(code, -most if signed else 0, most) / most * top


def reads(stage, x):
    """Each read's volts and weight. Pulses carry the charge of their amplitudes."""
    bits, top = int(stage["dac_bits"] - stage["dac_signed"]), stage["dac_range"]
    if not 0 < (size := int(stage["bits_per_read"])) < bits:
        return [(x, 1)]
    codes = np.round(abs(x) / np.where(top > 0, top, np.inf) * (2**bits - 1)).astype(int)
    most = 2**size - 1
    return [
        (np.sign(x) * top * (codes >> shift & most) / most, 2**shift * most / (2**bits - 1))
        for shift in range(0, bits, size)
    ]


def read_stage(stage, raw, decay):
    """`stage` has the names of a .npz file. Every device has drifted by `decay(seconds)`."""
    x, dac = (
        raw * stage["input_scale"],
        [stage[f"dac_{key}"] for key in ("bits", "signed", "range")],
    )
    if stage["dac_first"]:
        x = convert(x + 1e-12 * stage["dac_range"], *dac)
    x = (x - stage["input_offset"]) * stage["input_sign"]
    if not stage["dac_first"]:
        x = convert(x, *dac)
    each = reads(stage, x)
    if stage["adc_each_read"]:
        total = sum(weight * read_once(stage, volts, decay) for volts, weight in each)
    else:
        total = read_once(stage, sum(weight * volts for volts, weight in each), decay)
    return total + stage["output_offset"]


def read_once(stage, x, decay):
    built, height = stage["kappa"][0] > 0, int(stage["tile_height"])
    adc, total = (stage["adc_bits"], stage["adc_signed"]), 0
    held = (stage["positive"] - stage["negative"]) * decay(stage["drift_time"])
    for digit, (g, kappa) in enumerate(zip(held, stage["kappa"], strict=True)):
        for row, top in enumerate(range(0, len(g), height)):
            lines = slice(top, top + height)
            volts = stage["gain"] * x[:, lines] @ g[lines] / np.where(built, kappa, np.inf)
            if stage["adc_on_tiles"]:
                volts = convert(volts, *adc, stage["adc_range"][digit, row])
            total = total + volts
    if not stage["adc_on_tiles"]:
        total = convert(total, *adc, stage["adc_range"][0, 0])
    return total * built


def from_npz(path):
    """The stages of a matrix's export."""
    file = dict(np.load(path))
    name = "bank" if "bank1_kappa" in file else "stage"
    count, stages = sum(key.endswith("_kappa") for key in file), []
    for number in range(1, count + 1):
        prefix, first, last = f"{name}{number}_", number == 1, number == count
        stage = {k.removeprefix(prefix): v for k, v in file.items() if k.startswith(prefix)}
        stage |= {key: np.array(stage[key], ndmin=3) for key in ("positive", "negative")}
        stage["kappa"] = np.atleast_2d(stage["kappa"])
        stage["input_scale"] = file["input_scale"] if first else 1
        stage["input_offset"] = file.get("input_offset", 0) if first else 0
        stage["input_sign"] = file.get("input_signs", 1) if first else 1
        stage["output_offset"] = file.get("output_offset", 0) if last else 0
        stages.append(stage)
    return stages


def from_network_npz(path, layer, group):
    file, prefix = dict(np.load(path)), f"layer{layer}_"
    file.pop(f"{prefix}hardware", None)
    stage = {key.removeprefix(prefix): file[key][group] for key in file if key.startswith(prefix)}
    flat = ("input_scale", "input_offset", "input_sign", "output_offset")
    return stage | {key: stage[key].ravel() for key in flat} | {"kappa": stage["kappa"][:, 0]}


def from_csv(path, **chosen):
    """One stage or layer of a CSV file that has tiles or converters."""
    rows = np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))
    for key, value in chosen.items():
        rows = rows[rows[key] == value]
    table = {"slice": 0 * rows["row"], "input_offset": 0, "input_sign": 1, "output_offset": 0}
    table |= {
        name.removeprefix("g_").removeprefix("target_"): rows[name] for name in rows.dtype.names
    }
    digit, line, column = (table[key].astype(int) for key in ("slice", "row", "column"))
    stage = {key: np.ravel(values)[0] for key, values in table.items()}
    slices, lines, width = digit.max() + 1, line.max() + 1, int(stage["outputs"])
    band = line // int(stage["tile_height"])
    places = {
        **dict.fromkeys(("positive", "negative"), ((slices, lines, width), (digit, line, column))),
        **dict.fromkeys(("input_offset", "input_sign", "dac_range"), (lines, line)),
        "kappa": ((slices, width), (digit, column)),
        "output_offset": (width, column),
        "adc_range": ((slices, band.max() + 1, width), (digit, band, column)),
    }
    for key, (shape, place) in places.items():
        stage[key] = np.zeros(shape)
        stage[key][place] = table[key]
    return stage
