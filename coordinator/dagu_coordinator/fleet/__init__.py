"""The workers' side of the house: sessions, gRPC, the local connection, log intake, and finding the dead."""
