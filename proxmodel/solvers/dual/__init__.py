"""The Fenchel dual of a coupled model, which is again f + g, and the steps that only it needs."""
