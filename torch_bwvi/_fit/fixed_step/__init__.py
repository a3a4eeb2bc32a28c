"""The paper's schemes and Diao et al.'s, which take the steps that they are given."""
