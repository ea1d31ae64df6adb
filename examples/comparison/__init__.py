"""The paper's comparison of methods, shared by phoneme_study.py and cell_chip_study.py."""
