"""What a step is given and what it hands on: variables, references, shell text, outputs and masking."""
