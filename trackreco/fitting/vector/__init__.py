"""The vector engine, which fits tracks through a stack in lanes of float32."""
