"""This module holds the words by which a header hints at its column's role, in several languages.

Each pattern is searched for in a header's `words`. A hint is never enough: the values must agree with it.
"""

import re
import unicodedata

_LETTERS = str.maketrans(
    {"ß": "ss", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "æ": "ae", "ı": "i", "#": " no "}
)


def words(name: str) -> str:
    """Writes a header as words in lower case with no accents: `NbSinistrés_RC` as `nb sinistres rc`."""
    spaced = re.sub(r"[°º]", "o ", name).translate(_LETTERS).replace("%", " pct ")
    plain = unicodedata.normalize("NFKD", spaced).encode("ascii", "ignore").decode()
    return " ".join(re.findall(r"ID|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", plain)).lower()


def _whole(alternatives: str) -> str:
    return rf"\b(?:{alternatives.replace(' ', '|')})\b"


CLAIM = (
    r"claim|clm|sinist|siniest|sinstr|\bnb ?sin|\bsin\b|scha(?:e)?d(?:e|\b)|skad|szkod|skod[ay]\b|vahin|hasar"
    r"|accident|unfall|unfaelle|ongeval|injur|incident|crash|casualt|^(?:obs )?freq(?:uency)?$"
)
COUNT = rf"{_whole('n nb no num nr nbr nbre cnt qt qtd qtde anz')}|count\b|number|nombre|numero|anzahl|aantal"
COUNT += r"|antal|liczba|pocet|cantidad|^n(?:b|um)?(?:cl|sin)"
# The covers under which claims are counted.
PERIL = (
    r"liabil|windscreen|windshield|glass?\b|glace|damage|dommage|theft|collision|comprehensive|kasko|casco"
    r"|haftpflicht|diebstahl|diefstal|incendi|vandal|storm|tempete|flood|bodily|corporel|materiel|cristal|furto|"
    + _whole("tpl mtpl rc rca bi pd bdg fire brand feuer vol robo lunas water hail other others autre autres")
)
# What a health book counts, any of which may be its claims.
EVENT = (
    r"visit|consult|admiss|hospitali[sz]|inpatient|outpatient|prescri|treatment|episode|surger|emergenc|sejour"
    r"|besuch|aufenthalt|behandl|bezoek|opname|ricover|ingreso|" + _whole("stay stays nights hosp")
)
COST = (
    r"amount|cost|cout|kost|paid|payment|payout|incurred|\bloss|charge|montant|severity|betrag|aufwand|bedrag"
    r"|importe|importo|belopp|kwota|wyplat|indemni|\breserve|pago|zahlung|" + _whole("amt cst sev")
)
VALUE = r"value|valeur|valor|\bwert|waarde|size|\bsum\b|price|prix|preis"
# These make an amount a property of the risk, and not a cost of its claims.
ASSET = (
    r"insur|assur|asegur|versich|verzeker|cover|limit|deduct|excess|franchise|veh|\bcar\b|\bnew\b|loan|catalog"
    r"|build|method|mode|freq|type|plan|period|term"
)
PAST = (
    r"prev|prior|past\b|\blast|histor|anterieur|anterior|preced|\bvor(?:jahr|sch)|vorig|credit|free|frei|vrij"
    r"|bonus|discount|\blag|since"
    r"|\b(?:no|sans|sin|senza) (?:claims?|sinistres?|siniestros?) \w|\b\d+ (?:y|yrs?|years?|ans)\b"
)
DERIVED = _whole(
    "ln log lg avg average mean rate ratio pct percent share prop flag ind indicator has occ sqrt"
)
DERIVED += r"|^ln|^log|taux|quote|anteil|moyen|pred|expected|fitted"
PREMIUM = r"premi|\bprimes?\b|\bprima\b|\bprem\b|pra(?:e)?mie|beitrag|skladk|cotisation|\b[gn]?wp\b"

EXPOSURE = (
    r"\bexpo(?!rt)|exposure|exposi|esposi|ekspo|blootstelling|jahreseinheit|risk ?time|time at risk|year frac"
    r"|(?:earned|policy|car|vehicle|risk|insured|person) (?:years|yrs)"
    r"|annees? (?:police|risque)|riskar|polisjaren"
)
DAYS = _whole("days day jours tage dagen dias giorni dagar dni") + r"|tage\b|dagen\b"
MONTHS = _whole("months mths mois monate maanden meses mesi") + r"|monate\b"
# These make days or months the time that was covered.
COVER = (
    r"insured|cover|in ?force|on ?risk|enrol|member|active|earned|observ|\bterm\b|policy|contract"
    r"|assur|couver|garanti|versich|verzeker|asegur|assicur|vigen"
)
WAITING = r"wait|carence|warte|notice|delay|grace|instal|\bpay|\bper\b|week|\bto\b|until|remain"
DURATION = r"duration|duree|dauer|duur|duraci|duracao|durata|looptijd|laufzeit|^insured$|"
DURATION += _whole("years yrs annees jahre jaren anos anni")
VOLUME = (
    r"payroll|wage|salar|salair|lohn|loon|turnover|umsatz|heures|stunden|horas|volume|holders|policies|"
    + _whole("hours hrs uren ore weight weights wt poids gewicht")
)

YEAR = _whole(
    "year yr ay uy uwy fy py annee an exercice period periode periodo jaar anno ano ar aar rok vuosi yil"
)
YEAR += r"|(?:jahr|jaar)\b|ejercicio|season|saison|wave|^t$|^time$"
PART_OF_YEAR = _whole("month mois monat maand mes mese quarter qtr trimestre quartal kwartaal ym yyyymm")
# These make a year that of a person, a thing or a beginning, or a number of years.
AGE = (
    r"birth|born|naiss|geb(?:urt|oort)|nacim|nasci|\bdob\b|\byob\b|veh|\bcar\b|built|build|model|licen|permis"
    r"|constr|bau(?:jahr|\b)|bouw|manuf|fabri|produ[ck]|regist|matric|zulass|purchas|first|since|tenure|senior|ancien|antig|"
    + _whole("age alter edad eta idade leeftijd alder wiek")
)
# These name the day that an age counts from, unless they go with its `END_OF_VALIDITY`.
ORIGIN = (
    r"birth|born|naiss|\bgeb|nacim|nasci|urodz|fodsel|licen[cs]|permis|patente|carnet|hrerschein|rijbewijs"
    r"|regist|matric|zulass|toelating|circulation|built|construc|baujahr|bouwjaar|manuf|fabri|"
    + _whole("dob yob ddn nasc nato nata nacido nacida")
    + r"|\bnee? (?:e )?(?:le|en)\b"
    + r"|(?:veh\w*|car|model|build) (?:year|yr)|(?:year|yr|annee) (?:of )?(?:veh|car\b|model)"
)
END_OF_VALIDITY = r"expir|valid|until|\bend|\bfin\b|ablauf|renew|suspen|revo[kc]|cancel|dereg"
START = r"start|begin|debut|effe[ct]|\beff\b|incep|inici|inizio|decorrenza|ingang|" + _whole(
    "from von ab du desde van dal od"
)
END = r"\bend|ende\b|eind|expir|echeance|ablauf|until|venc|scadenza|slut|koniec|" + _whole(
    "fin fine fim to bis au hasta tot al do exp"
)
DATE = r"\bdat[aeo]\b|datum|fecha|\bdt\b"
DAY_ALONE = r"^(?:dob|born|occurred|reported|notified)$"  # a date's header with no word for a date

POLICY = r"\bpol|pol\b|policy|polic[ei]|poli[sz]|contra[ct]|vertrag|schein|umow|avtal|smlouv"
ID = r"^id(?!ade)|\bid\b|(?<!pa)(?<!val)(?<!br)(?<!gr)id$|\bident|\buuid|\bguid|" + _whole(
    "key ref reference"
)
NUMBER = _whole("no nr nb num number numero nro") + r"|nummer|nr$|^num"
HOLDER = r"custom|client|kunde|klant|insured|assure|asegurado|member|account|employer|company|\brisk\b|risque"
MEMBER = (
    r"veh|\bcar\b|\blic|plate|immat|kennzeich|kenteken|fahrzeug|targa|matricula|\bvin\b"
    r"|chassis|driver|object"
)
GROUP = r"fleet|flott?[ea]|household|menage|foyer|haushalt|wagenpark"
MEASURE = rf"{COST}|{VALUE}|{PREMIUM}|{DERIVED}"
MEASURE += r"|power|mileage|\bkm\b|count\b|\bage\b|years|duration|categ|type|class"
CODE = (
    r"code|post|zip|\bplz\b|zon[ae]|\bzon\b|\bcap\b|regio|area|class|klass|dep(?:artement|t)\b|typ|tipo|group|categ|cohort"
    r"|district|provin|territor|state|county|\bmake\b|brand|marque|channel"
)
# These make a count a property of the risk, and not of its claims.
PROPERTY = (
    r"child|\bkids?|enfant|kinder|hijos|depend|driver|conduct|fahrer|door|seat|cylind|room|floor|employe|famil"
    r"|adult|persons?\b|people|chron|educ|school|income|score|point|level|\bbm\b|malus"
)
TARGET = _whole("target response outcome label y")
SPLIT = _whole("train test split fold holdout partition sample random rand") + r"|^(?:data ?)?set$|is ?train"
ENDING = r"lapse|cancel|churn|resili|storno|renewed"

# In a file of claims:
KIND = r"typ|tipo|kind|cause|causa|ursache|oorzaak|peril|nature|cover|guarant|garan[tz]i|categ|soort|art\b"
NOT_A_KIND = r"status|statut|estado|descri|comment|\bnotes?\b|remark|name|entity|currenc|handler|sever|waiv"
PLACE = r"post|zip|zon[ae]|regio|area|count[yr]|city|state|district|provin|\bsex|gender|fuel"
OCCURRED = r"occur|surven|\bloss|accident|event|incident"
REPORTED = r"report|declar|notif|meld|denunci|aviso"
SETTLED = r"clos|settle|paid|payment|paiement|regl|clotur|zahlung|pago|updat|modif|creat"
FAULT = r"fault|respons|schuld|culpa"
RECOVERY = r"recover|recours|regress|salvage|reserve|outstanding|provision"
