"""What every layer shares: images, types, masks, taps, footprints and argument checks."""
