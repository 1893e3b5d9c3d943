"""GPU faults that are put in on purpose, to show that the tests notice them: `make gpu-faults`."""
