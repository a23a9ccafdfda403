"""Tests on a real cluster. As a package, they stop it before other tests begin."""
