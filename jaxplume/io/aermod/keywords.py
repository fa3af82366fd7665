"""The words of AERMOD 24142's control file that are read, ignored or refused."""

PATHWAYS = ("CO", "SO", "RE", "ME", "OU")


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


NO_TURBULENCE = _words("NOTURB NOTURBST NOTURBCO NOSA NOSAST NOSACO NOSW NOSWST NOSWCO")
"""The keywords that discard measured turbulence."""

READ = {
    "CO": _words("TITLEONE TITLETWO RUNORNOT POLLUTID MODELOPT AVERTIME FLAGPOLE ARMRATIO URBANOPT"),
    "SO": _words(
        "ELEVUNIT LOCATION SRCPARAM EMISFACT HOUREMIS SRCGROUP BACKGRND BACKUNIT EMISUNIT CONCUNIT URBANSRC RBARRIER "
        "RDEPRESS AREAVERT"
    ),
    "RE": _words("ELEVUNIT DISCCART DISCPOLR GRIDCART GRIDPOLR"),
    "ME": _words("SURFFILE PROFFILE SURFDATA UAIRDATA PROFBASE STARTEND DAYRANGE WDROTATE WINDCATS") | NO_TURBULENCE,
    "OU": _words("RECTABLE PLOTFILE POSTFILE MAXIFILE FILEFORM NOHEADER"),
}
ONCE = _words(
    "TITLEONE TITLETWO RUNORNOT POLLUTID MODELOPT AVERTIME FLAGPOLE ARMRATIO BACKUNIT EMISUNIT CONCUNIT SURFFILE "
    "PROFFILE PROFBASE STARTEND WDROTATE WINDCATS FILEFORM"
)
NEEDED = {"CO": ("MODELOPT", "AVERTIME", "POLLUTID"), "ME": ("SURFFILE", "PROFFILE", "PROFBASE")}

OPTIONS = _words("CONC FLAT ELEV DFAULT ARM2 NOCHKD WARNCHKD")
OVERRIDDEN = _words("FLAT NOCHKD NOSTD SCREEN")
"""The options that DFAULT switches off."""

IGNORED_OPTIONS = _words("ALPHA BETA NOWARN NODRYDPLT NOWETDPLT")
APPROXIMATIONS = _words("FASTALL FASTAREA TOXICS")
IGNORED = _words(
    "ERRORFIL DEBUGOPT EVENTFIL SAVEFILE DEPOUNIT SITEDATA NUMYEARS MAXTABLE DAYTABLE SUMMFILE RANKFILE "
    "SEASONHR TOXXFILE EVALFILE MAXDAILY MXDYBYYR MAXDCONT"
)

_REFUSED = {
    "DEPOS DDEP WDEP DRYDPLT WETDPLT AREADPLT ROMBERG PARTDIAM MASSFRAX PARTDENS METHOD_2 GASDEPOS GASDEPDF GASDEPVD "
    "GDSEASON GDLANUSE": "asks for deposition, which is not modelled. Remove it for a pollutant that stays in the air",
    "OLM PVMRM GRSM TTRM TTRM2 PSDCREDIT NOMINO3 NO2RATIO OLMGROUP PSDGROUP NO2EQUIL NO2STACK OZONEVAL OZONEFIL "
    "OZONUNIT O3VALUES O3SECTOR NOXVALUE NOX_FILE NOX_VALS NOX_UNIT NOXSECTR": (
        "belongs to a method for NO2 that is not modelled. Use ARM2 in its place"
    ),
    "HALFLIFE DCAYCOEF": "asks for decay, which is not modelled. Remove it for a pollutant that lasts",
    "BUILDHGT BUILDWID BUILDLEN XBADJ YBADJ PLATFORM AWMADWNW ORD_DWNW": (
        "asks for the downwash of buildings, which is not modelled. Remove it for a stack that is clear of them"
    ),
    "INITFILE MULTYEAR": "carries results over from another run. Remove it, and join the years in one surface file",
    "BGSECTOR": "is not modelled. Give the background for each hour, with BACKGRND HOURLY",
    "EVALCART": "is not read. Give these receptors with DISCCART",
    "RLEMCONV": (
        "is refused, since AERMOD then still multiplies a link's g/h by its width, and skips RLINEXT. Remove it, and "
        "give g/s/m2 for RLINE and g/s/m for RLINEXT"
    ),
    "OPENPIT POINTCAP POINTHOR SWPOINT BUOYLINE BLPINPUT BLPGROUP ARCFTOPT ARCFTSRC": (
        "sources are not modelled. Run them in AERMOD, and add the results"
    ),
    "NOSTD SCREEN SCIM SCIMBYHR VECTORWS LOW_WIND HBP HBPSRCID AREAMNDR RLINEFDH NOURBTRAN": (
        "changes AERMOD's numbers, and is not modelled. Remove it to run with AERMOD's default"
    ),
}
REFUSED = {word: f"{word} {reason}." for words, reason in _REFUSED.items() for word in words.split()}
"""What to say of each keyword, option and type of source that would change the numbers."""

KEYWORDS = frozenset({"STARTING", "FINISHED", "INCLUDED"}.union(IGNORED, *READ.values()))
