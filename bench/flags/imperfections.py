"""The settings of the simulated laboratory's dials, for the scorecard."""

IMPERFECTIONS = {
    "none": {},
    "amounts 0.5 % off": {"preparation": 0.005},
    "proportional noise": {"proportional": 1.0},
    "correlated noise": {"correlated": 1.0},
    "an interferent near the noise": {"interferent": 0.007},
    "a background in every run": {"background": 0.2},
    "analytes 1000 to 1": {"ratio": 1000.0, "noise": 0.05, "interferent": 100.0},
    "samples five times the range": {"beyond": 5.0},
    "samples quenched by up to 15 %": {"quenched": 0.15},
    "a typo of 30 %": {"typo": 0.3},
    "two standards swapped": {"swap": 1.0},
    "a spike in a standard": {"spike": 1.0},
    "a standard 8 times as noisy": {"noisy": 8.0},
}
