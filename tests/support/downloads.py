"""Three made-up hours in each provider's layout: 270 degrees, 5 m/s, 20 degrees Celsius and half a sky of cloud."""

import io
import zipfile

import numpy as np
import pandas as pd
import xarray as xr

_ISD = (
    '"STATION","DATE","SOURCE","LATITUDE","LONGITUDE","ELEVATION","NAME","REPORT_TYPE","WND","CIG","TMP","GA1","GF1","MA1"\n'
    + "".join(
        f'"99999912345","2021-07-13T{time}:00","7","48.0","11.0","500.0","NOWHERE, XX","{kind}","{wind}",'
        f'"01200,5,M,N","{temperature}","{layer}","{total}","10130,5,09500,5"\n'
        for time, kind, wind, temperature, layer, total in (
            ("11:20", "FM-16", "090,5,N,0090,5", "+0100,5", "08,5,+01200,5,99,9", ""),
            ("11:53", "FM-15", "270,5,N,0050,5", "+0200,5", "04,5,+01200,5,99,9", "99,99,9,04,1,99,9"),
            ("12:53", "FM-15", "270,5,N,0050,5", "+0200,5", "", "04,99,1,04,1,99,9"),
            ("12:59", "SOD  ", "999,9,9,9999,9", "+9999,9", "", ""),
            ("13:53", "FM-15", "270,5,N,0050,5", "+0200,5", "04,5,+01200,5,99,9", ""),
            ("14:00", "FM-12", "010,5,N,0300,3", "+0200,5", "04,5,+01200,5,99,9", ""),
        )
    )
)


def _lcd(station, temperature, pressure, speed):
    header = "STATION,DATE,REPORT_TYPE,SOURCE,HourlyDryBulbTemperature,HourlySkyConditions,HourlyStationPressure,"
    header += "HourlyWindDirection,HourlyWindSpeed,REPORT_TYPE\n"
    rows = [f"{hour}:53:00,FM-15,7,{temperature},FEW:02 40 SCT:04 250,{pressure},270,{speed}" for hour in (12, 13, 14)]
    rows.insert(2, f"13:59:00,FM-16,7,{temperature}s,OVC:08 5,{pressure},VRB,3")
    return header + "".join(f"{station},2021-07-13T{row},FM-15\n" for row in rows)


DOWNLOADS = {
    "isd": _ISD,
    "lcd 1": _lcd("99999912345", 68, 28.0535, 11.18468),
    "lcd 2": _lcd("USW00012345", 20.0, 950.0, 5.0),
    "ghcnh": "STATION|DATE|Hour|temperature|wind_direction|wind_speed|wind_speed_Measurement_Code|"
    "wind_speed_Quality_Code|sky_cover_1|sky_cover_2|station_level_pressure\n"
    + "".join(
        f"ZZW1|2021-07-13T{hour}:53:00|{hour}|20.0|270|5.0|N-Normal|1|FEW:02|SCT:04|950\n" for hour in (11, 12, 13)
    ),
    "mesonet": "station,valid,tmpf,drct,sknt,skyc1,skyc2,skyc3\n"
    + "".join(f"ZZA,2021-07-13 {hour}:53,68.00,270.00,9.719222,FEW,SCT,M\n" for hour in (11, 12, 13)),
    "open-meteo": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "48.0,11.0,500.0,7200,Europe/Berlin,GMT+2\n\n"
        "time,temperature_2m (\xb0C),wind_speed_10m (km/h),wind_direction_10m (\xb0),cloud_cover (%),"
        "surface_pressure (hPa)\n"
        + "".join(f"2021-07-13T{hour}:00,20.0,18.0,270,50,950.0\n" for hour in (14, 15, 16))
        + "\ntime,temperature_2m_max (\xb0C)\n2021-07-13,25.0\n"
    ),
    "era5": "valid_time,u10,v10,t2m,tcc,sp,latitude,longitude\n"
    + "".join(f"2021-07-13 {hour}:00:00,5.0,0.0,293.15,0.5,95000.0,48.0,11.0\n" for hour in (12, 13, 14)),
    "adms": "A made-up site\nVARIABLES:\n9\nSTATION DCNN\nYEAR\nTDAY\nTHOUR\nT0C\nU\nPHI\nP\nCL\nDATA:\n"
    + "".join(f"1234.0, 2021.0, 194.0, {hour}.0, 20.0, 5.0, 270.0, -999.0, 4.0,\n" for hour in (13, 14, 15)),
}


def era5_archive():
    """As the Climate Data Store packs a small area: one file of instants, and one of sums. Only 48 N is the site's."""
    axes = {
        "valid_time": pd.date_range("2021-07-13 12:00", periods=3, freq="h"),
        "latitude": [48.25, 48],
        "longitude": [11.0],
    }
    instants = {
        "u10": ([9, 5], "m s**-1"),
        "v10": ([9, 0], "m s**-1"),
        "t2m": ([280, 293.15], "K"),
        "tcc": ([1, 0.5], "(0 - 1)"),
    }
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, fields in (("instant", instants), ("accum", {"ssrd": ([0, 2.16e6], "J m**-2")})):
            variables = {
                key: (tuple(axes), np.broadcast_to(np.array(values, float)[:, None], (3, 2, 1)), {"units": unit})
                for key, (values, unit) in fields.items()
            }
            archive.writestr(f"{name}.nc", bytes(xr.Dataset(variables, axes).to_netcdf(engine="h5netcdf")))
    return packed.getvalue()
