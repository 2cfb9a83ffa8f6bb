"""The figures of Wang, Huang and Wei, to set ours beside."""

#: By example, density and cells: Q_eq, Q_ali, Q_geo, the L2 error, and nonlinear iterations.
QUALITY = {
    ("sine", "huang", 1600): (1.09460, 1.08452, 2.27007, 0.01384, 136),
    ("sine", "huang", 6400): (1.12344, 1.07156, 3.33749, 0.00212, 204),
    ("sine", "huang", 25600): (1.19395, 1.05653, 2.82831, 0.00055, 229),
    ("sine", "trace-log", 1600): (1.07685, 1.11098, 2.51211, 0.01223, 213),
    ("sine", "trace-log", 6400): (1.08087, 1.11575, 3.56923, 0.00190, 236),
    ("sine", "trace-log", 25600): (1.11740, 1.11727, 2.97077, 0.00048, 253),
    ("cross", "huang", 1600): (1.03923, 1.06254, 2.64811, 0.01522, 106),
    ("cross", "huang", 6400): (1.06361, 1.09446, 5.00015, 0.00125, 183),
    ("cross", "huang", 25600): (1.01816, 1.08076, 3.90312, 0.00044, 228),
    ("cross", "trace-log", 1600): (1.02897, 1.06436, 2.44556, 0.01807, 157),
    ("cross", "trace-log", 6400): (1.04535, 1.09926, 4.06382, 0.00150, 200),
    ("cross", "trace-log", 25600): (1.01753, 1.14424, 3.40602, 0.00043, 216),
}

_HUANG = {2: "6/6 3/6 1/6 0/6", 3: "6/6 5/6 3/6 0/6", 4: "6/6 6/6 6/6 2/6"}
#: By junctions each way and Λ: Huang's complete runs, and whether trace-log completes.
COMPLETION = {
    (junctions, level): (count, "no" if level == 192 and junctions > 2 else "yes")
    for junctions, counts in _HUANG.items()
    for level, count in zip(
        [16, 32, 64, 96, 128, 160, 192], counts.split() + ["0/2"] * 3, strict=True
    )
}
#: For μ = 0.05, by junctions each way and Λ: q.95, and of a failed run its rejections and step.
CORE = {
    (2, 64): (1.89,),
    (2, 96): (5.08, 73, 5.7e-7),
    (3, 64): (2.70,),
    (3, 96): (5.46, 496, 2e-8),
    (4, 96): (4.05,),
    (4, 128): (7.09, 489, 2e-8),
}

BURGERS_TIMES = (0.0, 0.5, 1.0, 1.5, 2.0)
BURGERS = {
    ("trace-log", "arc-length"): {
        "l2_error": (5.46e-4, 2.08e-3, 2.56e-3, 1.79e-3, 3.26e-4),
        "h1_error": (1.20e-1, 5.67e-1, 8.02e-1, 6.04e-1, 1.10e-1),
    },
    ("huang", "arc-length"): {
        "l2_error": (7.43e-4, 2.71e-3, 3.51e-3, 2.52e-3, 4.66e-4),
        "h1_error": (1.39e-1, 6.33e-1, 8.36e-1, 6.31e-1, 1.31e-1),
    },
    ("trace-log", "hessian"): {
        "l2_error": (6.06e-5, 6.52e-4, 8.05e-4, 7.94e-4, 4.76e-5),
        "h1_error": (3.82e-2, 3.11e-1, 2.48e-1, 4.43e-1, 4.04e-2),
    },
    ("huang", "hessian"): {
        "l2_error": (1.94e-3, 3.78e-3, 4.10e-3, 3.81e-3, 1.60e-3),
        "h1_error": (2.43e-1, 3.84e-1, 3.48e-1, 4.81e-1, 3.17e-1),
    },
}
