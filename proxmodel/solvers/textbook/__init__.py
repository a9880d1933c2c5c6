"""The paper's Algorithm 2 and its classical rivals, with nothing added."""
