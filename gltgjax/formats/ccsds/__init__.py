"""CCSDS orbit parameter and ephemeris messages (OPM and OEM), in KVN and XML."""
