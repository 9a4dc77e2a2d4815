"""Writes board-scan.csv: a made-up thermal image of a circuit board with two hot parts, from a cosine series."""

from pathlib import Path

import numpy as np

WIDTH, HEIGHT, THICKNESS, PITCH = 0.08, 0.06, 1.6e-3, 2e-3  # m
CONDUCTIVITY, REACTION, AIR, NOISE = 20, 12500, 22, 0.03
PARTS = [(0.9, 0.025, 0.038), (0.4, 0.058, 0.018)]  # W, and their place
RADIUS = 3e-3  # of the bell curve that spreads a part's power
MODES = np.arange(100)

x, y = np.arange(0, WIDTH + PITCH / 2, PITCH), np.arange(0, HEIGHT + PITCH / 2, PITCH)
kx, ky, twice = np.pi * MODES / WIDTH, np.pi * MODES / HEIGHT, 1 + (MODES > 0)
squares = kx[:, None] ** 2 + ky**2
source = sum(power * np.outer(twice * np.cos(kx * a), twice * np.cos(ky * b)) for power, a, b in PARTS)
source = source * np.exp(-squares * RADIUS**2 / 2) / (WIDTH * HEIGHT * THICKNESS)
temperature = AIR + np.cos(np.outer(x, kx)) @ (source / (CONDUCTIVITY * squares + REACTION)) @ np.cos(np.outer(ky, y))
temperature += np.random.default_rng(1).normal(0, NOISE, temperature.shape)

rows = [f"{1e3 * x[i]:.0f};{1e3 * y[j]:.0f};{t:.2f}".replace(".", ",") for (i, j), t in np.ndenumerate(temperature)]
lines = ["Board 7, steady state (made up)", "X [mm];Y [mm];Temperature [°C]", *rows]
Path(__file__).with_name("board-scan.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
