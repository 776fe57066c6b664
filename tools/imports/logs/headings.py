"""What a column's heading suggests that it is. The cells below must still agree."""

import re
from collections.abc import Callable


def _heading(pattern: str) -> Callable[[str], bool]:
    compiled = re.compile(pattern)
    return lambda name: bool(compiled.search(name.casefold()))


_TIME = (
    r"date_?time|time_?(stamp|string)?|date|datum|zeit(stempel|punkt)?|uhrzeit|temps|heure"
    r"|horodat\w+|fecha|hora|tiempo|tijd|czas|epoch|elapsed|utc|stamp|when|x_value|čas|aika|tarih"
    r"|время|дата"
)
_EASTERN_TIME = "时间|时刻|日期|時間|時刻|日付|日時|시간|시각|날짜|일시"
_IDS = (
    r"series|entity|topic|key|measurement|field|device|asset|equipment|machine|meter|station|site"
    r"|location|source|object|host|logger|probe|instrument|inverter|turbine|well|mac|serial|unit_no"
    r"|address|register|label|quantity|fqn|datapoint|gerät|anlage|kanal|zähler|capteur"
)
_TAGS = r"tag|var|variable|point|signal|sensor|item|channel|pi ?point|node|metric|parameter"

surely_time = _heading(rf"(?<![a-z])({_TIME})(?![a-z])|{_EASTERN_TIME}")
# The last few are also words for other things: T is a temperature, and TS total solids.
names_time = _heading(
    rf"(?<![a-z])({_TIME}|data|ora|tid|ts)(?![a-z])|{_EASTERN_TIME}|^t( \(s\)| \[s\])?$"
)
only_time = _heading(
    rf"^[\W_]*((unix|rel\w*|abs\w*|utc|local|epoch|elapsed)[\W_]*)?({_TIME}|{_EASTERN_TIME})"
    r"([\W_]+(time|\w{1,3}|\w*seconds?|minutes?|hours?|days?))?\W*$"
)
names_fraction = _heading(
    r"^(time\W?)?\W?(milli|micro|nano)[ _]?(s|tm|sec\w*|sek\w*)\W?$|^(毫秒|ミリ秒)$"
)
names_day = _heading(r"^(date|datum|day|jour|fecha|d[ií]a|data|giorno|dag|日付|日期|日)$")
names_zone = _heading(r"time[ _]?zone|zeitzone|^tz|(utc|gmt)[ _]?offset|offset.*(utc|gmt)|fuseau")
names_tag = _heading(
    rf"^(({_TAGS})[ _-]?(name|id|path|index)?|name|id|param|_field"
    r"|messstelle|bezeichnung|nom|nombre)$"
)
names_id = _heading(
    rf"^_?({_TAGS}|{_IDS})[ _-]?(name|id|path|index|no|nr|num|number|code|key)?\.?$"
    r"|(^|[ _])(id|name)$|变量|名称|位号|测点|设备|名稱|タグ|태그|параметр|тег"
)
names_value = _heading(
    r"^(_?(var|tag|real|raw|point)?[ _]?(value|val|wert|messwert|valeur|valore?|waarde|reading)y?"
    r"|[数數]?[值値]|값|значение)$"
)
names_quality = _heading(
    r"qualit|validity|validat|questionable|isgood|calidad|kwaliteit|kvalitet|gültig|güte|качество"
    r"|(?<![a-z])(qc|qf|valid)([ _]?(code|flag)s?)?$|integrity|质量戳|质量码|品質|품질"
)
names_confidence = _heading(r"^(percent|pct)?[ _]?(confidence|good)( ?\(?%\)?)?$")
names_status = _heading(
    r"(status|statut|state|flags?|(?<![a-z])q)[ _]?(code)?$|^sts_?\d*$|状态$|状態$"
)
names_count = _heading(r"^(#|no\.?|nr\.?|id|index|row|record|seq\w*|序号|编号|番号|)$")
names_remark = _heading(r"^(comments?|notes?|remarks?|annotations?|events?|markers?|kommentar)$")
# What a row above the data holds, by its first cell.
labels_names = _heading(r"^\W*(ch|channel|kanal|tag|name|signal|sensor|id)[ _]?(no|nr|name)?s?\W*$")
labels_detail = _heading(
    r"[:=]$|^\W*(model|serial|device|site|station|title|version|operator|logger|file|report|export"
    r"|project|units?|einheit|type|kind|description|comment|interval|#(group|datatype|default))(?![a-z])"
)
