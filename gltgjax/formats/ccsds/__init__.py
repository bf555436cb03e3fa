"""CCSDS orbit parameter, ephemeris and mean-elements messages (OPM, OEM and OMM), in KVN and XML."""
