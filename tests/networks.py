"""Networks such as a user would bring."""

import torch
from torch import nn


class Planes(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        layers = nn.Conv2d(2, width, 3, padding=1), nn.BatchNorm2d(width), nn.Tanh(), nn.Dropout(0.1)
        self.layers = nn.Sequential(*layers, nn.Conv2d(width, 2, 1))

    def forward(self, planes, sigma, iteration):
        return planes - sigma / (1 + iteration) * self.layers(planes)


class Complex(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(1, 1, 3, padding=1, bias=False, dtype=torch.complex64)

    def forward(self, images):
        return images - 0.3 * self.layer(images[:, None])[:, 0]
