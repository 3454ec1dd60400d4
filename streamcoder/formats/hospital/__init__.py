"""The files of ECG carts and Holter systems. No field that names or identifies a person is looked at."""
