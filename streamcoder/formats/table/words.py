"""Words that mean something above a table, in the languages of devices that have been met."""

import re

# The sampling rate, its unit, and the word for a unit. These three are parts of other patterns.
RATE = (
    r"sampl\w*[ _.-]*(?:rate|freq\w*)|abtast(?:rate|freq\w*)|messrate|[ée]chantillonnage|muestreo"
    r"|campionamento|amostragem|samples per second|\b(?:fs|srate|sfreq)(?![a-z])"
    r"|bemonstering|дискретизац|サンプリング|サンプルレート|[采取][样樣]|샘플"
)
HERTZ = r"k?hz|h[eé]r[tc]?z|hercios?|гц|герц\w*|ヘルツ|赫[兹茲]|헤르츠|sps|samples? ?(?:/|per )s\w*"
UNIT = r"units?|einheit|unit[éeà]|unidade?|eenheid|единиц\w*|[単单單]位|단위"

# The key of a line such as `Lead,II`, which is no row of titles.
SETTING = re.compile(rf"{RATE}|^(?:{UNIT}|lead|ableitung|device|nom|nombre)\W*$", re.I)

# A sign that a line may hold a person's details.
PERSONAL = re.compile(
    r"(?<!un)name|patient|subject|proband|participant|teilnehmer|volunteer|person|operator|birth|born|\bdob\b|geb"
    r"|naissance|nacimiento|nascita|имя|рождени|名前|[氏姓]名|生年月日|出生|이름|생년월일",
    re.I,
)

# The title of a column that numbers rows or packets.
COUNTER = re.compile(r"index|idx|sample|seq|count|packet|frame|row|^(?:#|n|nr|no|id|unnamed)\b|^#$", re.I)

# A word that may be part of a channel's name, and is nobody's.
CHANNEL_WORD = re.compile(
    r"ch|chan|channels?|kanal|canale?|voie|col|column|leads?|ableitung|d[eé]rivation|electrode|exg|sensor"
    r"|signal|sig|data|values?|val|wert|valeur|valor|samples?|amplitude|amp|voltage|spannung|tension|wave(?:form)?"
    r"|raw|adc|ai|ain|analog|in|input|out|output|filt|filtered|clean|noisy|cal|bit|mod|lsb|counts?"
    r"|chest|left|right|arm|leg|wrist|limb|upper|lower|heart|rate|[lr][al]",
    re.I,
)

# The title of a column in a list of patients or records.
LISTING = re.compile(r"age|sex|gender|diagnos\w+|record(?:ing)?(?:[ _]?name)?|file[ _]?name\w*", re.I)

# A remark on an ECG's quality, which does not make its row another signal's.
REMARK = re.compile(r"nois|motion|arti?e?fact|off\b|\b(?:bad|poor|good|ok)\b", re.I)

# The title of a column of nanoseconds beside one of whole seconds, as ROS has them.
NANOSECONDS = re.compile(r"n(?:ano)?secs?$", re.I)
