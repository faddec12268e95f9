"""Rates from measured data: the fit, the two tests of a capture, and the rates of LLRs.

A warning needs two things: chance cannot explain what is seen, and it moves the rate clearly.
"""
