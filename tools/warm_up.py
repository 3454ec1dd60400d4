from streamcoder import *
import numpy as np
for p in ('plain','adaptive'): read(encode("sim:?seconds=3",settings=Settings(profile=p)))
list(watch("sim:?seconds=10"))
