"""From cells of sky to pixels: the optics (a beam, a lens, a slit), the noise, and both as one operator."""
