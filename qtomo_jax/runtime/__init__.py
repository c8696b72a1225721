"""How work is compiled, stored, batched and placed. It knows no physics."""
