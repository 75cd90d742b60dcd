"""Python runs this as it starts, in every program that a test starts while another seed is in force."""

from tests import seeds

seeds.reseed()
