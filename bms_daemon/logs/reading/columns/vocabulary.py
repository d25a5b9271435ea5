"""What cyclers call their columns and states. To read a new export, add its words here.

Names are patterns, matched whole against a heading with its unit, letter case, spaces and punctuation taken away.
"""

from typing import Literal, NamedTuple

Quantity = Literal[
    "time", "step_time", "clock", "current", "voltage", "cell", "temperature", "soc_ref", "state", "step", "boot",
    "dq", "charge_capacity", "discharge_capacity", "counter_electrode", "id", "cycle", "charge_current",
    "discharge_current", "capacity",
]  # fmt: skip


class Names(NamedTuple):
    dimension: str  # a key of the table of units, or "" for a label
    ranked: tuple[str, ...]  # where a file has several such columns, the earliest pattern wins


_TEMPERATURE = "(?:temp|temperature|temperatur|température|temperatura|温度|溫度|온도|температура)"
_PROBE = r"(?:t|a|ch|tu|tc)?\d*"
_ON_CELL = (
    "(?:surface|surf|skin|cell|battery|batt|bat|pack|module|dut|sample|cellule|zell(?:en?)?|oberflächen"
    "|电池|电芯|電池|電芯|表面)"
)
_SPOT = (
    "(?:can|case|casing|core|body|tab|terminal|top|bottom|mid|middle|center|centre"
    "|pos|positive|neg|negative|anode|cathode)"
)
_PLACE = f"(?:{_ON_CELL}|{_SPOT}){{1,3}}"
_SENSOR = "(?:aux|auxiliary|log|probe|sensor|thermocouple|thermistor|ntc|tc|external|ext|辅助|辅助通道)"
_AROUND = "(?:ambient|amb|chamber|oven|room|air|env|environment|evt?|umgebungs?|(?:klima)?kammer|环境|環境|[温溫]箱)"
_MEASURED = "(?:measured|meas|actual|act|readback)"
_AMOUNT = "(?:capacity|cap|q|m?ah|amphours?)"
_ENERGY = "(?:(?:energy|e)(?:m?wh)?|m?wh|watthours?)"
_CHARGE, _DISCHARGE = "(?:charged?|charging|chg)", "(?:discharged?|discharging|dchg|dis|dsg)"
_IN, _OUT = f"(?:{_CHARGE}|in)", f"(?:{_DISCHARGE}|out)"
_PLAIN_TIME = "time|t|zeit|temps|tiempo|tempo|时间|時間|시간|время|reltime"

SENSOR_ALONE = r"(?:tc|rtd|probe|sensor|pt100)\d*"

COLUMNS: dict[Quantity, Names] = {
    "time": Names(
        "time",
        (
            "(?:test|total|totaltest|cumulative|prog|program|run|elapsed)time|test|programduration|elapsed|timeelapsed"
            "|programm(?:dauer|zeit)|progzeit|(?:test|gesamt|lauf|versuchs)zeit|tempstotal|tempsdetest"
            "|总时间|测试时间|累计时间|执行时间|執行時間|累計時間|總時間|測試時間|経過時間|試験時間",
            _PLAIN_TIME,
            "uptime|duration|seconds|secs|millis",
        ),
    ),
    "step_time": Names(
        "time",
        (
            "step(?:time|duration)|(?:relative|state)time|timeinstep|tstep|schritt(?:dauer|zeit)"
            "|相对时间|工步(?:执行)?时间|步骤时间|相對時間|工步(?:執行)?時間",
        ),
    ),
    "clock": Names(
        "time",
        (
            "unix(?:time|timestamp)?|timeunix|epoch(?:time)?|uts",
            "date(?:and)?time(?:isostring)?|timestamp|(?:dpt|real|absolute|abs|sys|system)time|zeitstempel|datumzeit"
            "|绝对时间|系统时间|日期时间|实际(?:开始)?时间|絕對時間|系統時間|日期時間|實際(?:開始)?時間|日時"
            "|lastchanged|(?:africa|america|asia|atlantic|australia|europe|pacific)[a-z]+",  # Victron's is a time zone
            "date|datum|fecha|日期|日付|날짜|дата",
            "timeofday|clock(?:time)?|uhrzeit|時刻",
        ),
    ),
    "current": Names(
        "current",
        (
            "current|i|cur|curr|strom|courant|corriente|corrente|电流|電流|전류|ток",
            rf"(?:cell|pack|battery(?:monitor)?|batt|bat|{_MEASURED}|total|terminal|we\d?)current|(?:current|i){_MEASURED}"
            "|i(?:batt?|cell|pack)|stromstärke|实际电流|currentfunction|im",
            "<i>|(?:avg|average|mean)current",
        ),
    ),
    "charge_current": Names("current", (f"{_CHARGE}(?:current|i)|(?:current|i){_CHARGE}|ladestrom|充电电流",)),
    "discharge_current": Names(
        "current", (f"{_DISCHARGE}(?:current|i)|(?:current|i){_DISCHARGE}|entladestrom|放电电流",)
    ),
    "voltage": Names(
        "voltage",
        (
            "voltage|ecell|u|v|vol|volt|potential|spannung|tension|tensión|voltaje|tensione|电压|電壓|電圧|전압|напряжение",
            f"(?:pack|battery(?:monitor)?|batt|bat|{_MEASURED}|total|terminal|string|module)voltage|(?:voltage|u|v){_MEASURED}"
            "|eweece|[uv](?:batt?|pack)|实际电压|总电压|vf",
            "cell(?:voltage|potential)|[uv]cell|zellspannung|<ecell>|<eweece>",
            r"ewe|we\d?potential|workingelectrode(?:potential)?",
            "<ewe>",
            "e",
        ),
    ),
    "cell": Names(
        "voltage",
        (
            r"(?:cell|zelle|group)(\d+)(?:voltage)?|(?:cellvoltagea?|voltagecell|[uv]cell|zellspannung|单体电压)(\d+)",
            r"(?:auxvoltage|auxvolt|logvolt|voltagea|[uv]|辅助电压)(\d+)|aux(\d+)(?:voltage|volt)?",
        ),
    ),
    "temperature": Names(
        "temperature",
        (
            rf"(?:{_SENSOR}|(?:volume|x)averaged)?{_PLACE}\d*{_SENSOR}?{_TEMPERATURE}{_SPOT}?{_SENSOR}?{_PROBE}"
            f"|{_TEMPERATURE}(?:of|on|at)?(?:{_PLACE}|measured){_PROBE}|t{_ON_CELL}{{1,2}}\\d*|{_ON_CELL}t\\d*"
            f"|{_PLACE}",
            rf"(?:{_SENSOR}\d*)?{_TEMPERATURE}{_SENSOR}?{_PROBE}|t\d*|(?:mtv|aux)t\d+|aux(?:iliary)?ch(?:annel)?tu\d+t"
            r"|(?:thermocouple|thermistor|ntc)\d*",
            rf"(?:aux|ch)\d+|{SENSOR_ALONE}",
            f"(?:avgt|auxavet|(?:avg|average|mean){_TEMPERATURE})",
            f"{_AROUND}{{1,2}}{_TEMPERATURE}{_PROBE}|{_TEMPERATURE}{_AROUND}{_PROBE}|t(?:env|amb|ambient|chamber)"
            f"|(?:env|amb|ambient|chamber)t|{_AROUND}{{1,2}}",
        ),
    ),
    "soc_ref": Names("share", ("socref|socreference|referencesoc",)),
    "state": Names(
        "",
        (
            "command|steptype|stepname|stepmode|md|工步类型|工步种类|工步種類|工步類型|工步名称|工作模式|工步模式",
            "state|status|mode|stepstate|zustand|modus|état|状态|狀態|工步状态|状態",
        ),
    ),
    "step": Names("", ("stepcount|stepnumber|工步序号", "step(?:index|id|no)?|ns|line|schritt|工步号|工步|步次|步骤")),
    "cycle": Names(
        "",
        (
            "cycle(?:index|id|no|nr|number|count|c)?|cyc(?:count)?|zyklus|循环序?号?|循環|サイクル",
            "totalcycles?|cyclep",
        ),
    ),
    "boot": Names("", ("boot",)),
    "dq": Names("charge", ("dq", "qqo", "qchargedischarge")),  # of each row, since the start, or of the half-cycle
    "charge_capacity": Names(
        "charge",
        (
            f"charge|charging|chg|{_IN}{_AMOUNT}|{_AMOUNT}{_IN}|充电[容电]量|充電[容電]量",
            f"{_IN}{_ENERGY}|{_ENERGY}{_IN}",
        ),
    ),
    "discharge_capacity": Names(
        "charge",
        (
            f"discharge|discharging|dchg|{_OUT}{_AMOUNT}|{_AMOUNT}{_OUT}|放电[容电]量|放電[容電]量",
            f"{_OUT}{_ENERGY}|{_ENERGY}{_OUT}",
        ),
    ),
    "capacity": Names(  # one counter for both ways
        "charge",
        (
            "(?:step|total|net|accumulated|consumed)?(?:capacity|cap|q|m?ah|m?amph(?:ou)?rs?)|aha(?:cc|kk)u|kapazität|[容电電]量",
        ),
    ),
    "counter_electrode": Names("voltage", (r"ece|ce\d?potential|counterelectrode(?:potential)?", "<ece>")),
    "id": Names(
        "",
        (
            "(?:cell|battery|channel|chan|chl|dut)(?:id|name|no|nr|number|index)|cell|channel|dut|barcode"
            "|serial(?:no|number)|sampleid|samplename|kanal|zelle|通道号?|条码",
            "test(?:id|name|no|nr|number)?|file(?:name)?",
        ),
    ),
}

PLAIN_TIME_RANK = 1  # a column called just "time" may be the time in the step, or the time of day
DATE_AND_TIME_RANK, TIME_OF_DAY_RANK = 1, 3
WORKING_ELECTRODE_RANKS = (3, 4)  # a voltage against a reference electrode
SENSOR_RANK, AMBIENT_RANK = 2, 4
HALF_CYCLE_RANK = 2
TEST_ID_RANK = 1  # one cell may go through several tests

# Searched for in a heading that is not recognised, in lower case, to tell the user of it.
MAY_BE_TEMPERATURE = rf"(?<!at){_TEMPERATURE}(?![a-z])|thermo|°\s?[cf]|℃|deg\s?[cf]|(?<![a-z])t\d+\b"

# Searched for likewise: what a cycler works out from the samples, or counts, and nobody misses.
DERIVED = (
    r"power|energy|cap\b|capac|resist|ohm|watt|amp.?h|[aw]\.?h(?![a-z])|ahac|whac|d[iqv]/?d[qtv]|/dt|^p\W+m?w\b"
    r"|counter|loop|index|data.?(point|set)|^(rec|pt\b(?!.?100)|cyc|step)|功率|[電电能容]量|[編编][號号]|循[環环]|[迴回]圈"
)

# The heading of a column that numbers the samples.
RECORD_NUMBER = r"(?i)(data[ _]?point|record([ _]?(id|index|number))?|rec#?|index|(数据|记录)?序号)"

POWER = rf"(?:cell|pack|battery|{_MEASURED})?power|p|watts|leistung|puissance|功率"  # only a profile's is read

# A long table has a row for each reading, with these three columns.
LONG_TABLE = (
    "entity.?id|_field|name|sensor|signal|tag|topic|variable|parameter|metric|quantity|measurement",
    "state|_?value|reading",
    "last.?changed|_?time.*|date.?time",
)

# Headings that are a unit and nothing else, as Maccor's are.
BARE_UNITS: dict[Quantity, str] = {"current": "[mu]?amps|amperes?|ma", "voltage": "m?volts|mv", "capacity": "m?ah"}

# Names that need a unit beside them, since they are too short to mean anything alone.
NEEDS_UNIT = rf"test|(aux|ch)\d+|{SENSOR_ALONE}|{_PLACE}|{_AROUND}{{1,2}}|e|im|vf|d?q|qqo|(dis)?charg(e|ing)"

# A cycler is known by one of these sets of names. All of them count charge as positive.
CYCLERS: dict[str, tuple[str, ...]] = {
    "Battery Data Format": ("testtimesecond currentampere", "testtime/s current/a"),
    "Neware": (
        "datapoint totaltime",
        "datapoint cumulativetime",
        "datapoint steptype",
        "recordid realtime",
        "recordindex relativetime",
        "recordnumber relativetime",
        "totaltimes currentma steptype",
        "数据序号",
        "记录序号",
    ),
    "Arbin": ("datapoint testtime", "testtime stepindex cycleindex"),
    "Maccor": ("rec dpttime", "rec testtime", "rec test", "cyc amphr", "cyc mamphr"),
    "BioLogic": ("time/s ecell/v", "time/s ewe/v", "time/s <ewe>/v", "ns i/ma", "ns <i>/ma", "time/s dq/ma.h"),
    "Digatron": ("progtime", "programduration", "programmdauer", "ahaccu", "ahakku"),
    "Basytec": ("dataset command", "line command"),
    "Novonix": ("runtime potential",),
    "Bitrode": ("loopcounter1", "totaltime amphours", "dataacquisitionflag"),
    "Chroma": ("工步種類 執行時間", "工步种类 执行时间"),
    "Gamry": ("pt t vf",),
    "Landt": ("testtimes currenta stepname",),
}

MAY_LACK_SIGN = ("Maccor", "Neware", "Landt")  # these can be set to export the current's size alone

# These leave out the current at open circuit, where a table has this heading.
OPEN_CIRCUIT_HEADINGS = {"BioLogic": "mode", "Gamry": "vm"}
OPEN_CIRCUIT_MODE = 3  # BioLogic's
BIOLOGIC_MODES = {"1": "CC", "2": "CV", "3": "rest"}

# Searched for in a state's text, in lower case. Discharge is tried first, since its words contain those of charge.
DISCHARGE_STATE = r"^d$|dis?ch|dchg|dch|dsch|d[eé]charg|descarg|entlad|^ela$|^dis$|放电|放電|방전|разряд|^d[_ ]"
CHARGE_STATE = r"^c$|charg|chg|chrg|^cha$|carg|laden|^lad$|充电|充電|충전|заряд|^c[_ ]"

# What a meter or a spreadsheet writes in place of a reading.
NO_READING = r"(?i)[-+]?(over.*|under.*|ovl?d?|ovf|o\.?l\.?|open|err(or)?|out of range|inf|#[A-Z/0]+[!?]|[#*+?]+)"

# The first field of a row that sums up the others.
SUMMARY_LABEL = r"(?i)^\s*((grand |sub)?totals?|sum|summe|gesamt|average|mean|avg|min|max|count|合计|总计)\s*:?\s*$"
