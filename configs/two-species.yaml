# Hares and lynxes, each a plain count. The limit is the Lotka-Volterra cycle. The values are illustrative.
#
#   ibmsim compare two-species               the simulation follows the cycle
#   ibmsim compare two-species --set K=50    replicates drift out of step, and some die out
description: Lotka-Volterra cycles of two interacting species.

K: 10000
parameters:
  growth: 1            # births per hare
  attack: 1            # a hare's death rate per unit of lynx density
  conversion: 0.5      # a lynx's birth rate per unit of hare density
  starvation: 0.5      # deaths per lynx

species:
  hare:
    interactions:
      hunters: {kernel: 1, with: lynx}     # the density of the other species
    birth: {rate: growth}
    death: attack*hunters
    initial: {density: 1.5}
  lynx:
    interactions:
      food: {kernel: 1, with: hare}
    birth: {rate: conversion*food}
    death: starvation
    initial: {density: 0.5}

time: {end: 20, every: 0.1}
run: {seed: 1, replicates: 20}
