"""The plain profile: each segment stands alone, with its atoms and coefficients in msgpack."""
