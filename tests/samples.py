"""Small files that several tests write."""

NETWORK = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 2
<FIRST THRU NODE> 1
<NUMBER OF LINKS> 2
<END OF METADATA>
~ tail head capacity length time b power speed toll type ;
1 2 100 1 10 1 1 0 0 1 ;
1 2 150 1 15 1 1 0 0 1 ;
"""
TRIPS = "<NUMBER OF ZONES> 2\n<TOTAL OD FLOW> 100.0\n<END OF METADATA>\nOrigin 1\n 1 : 0.0; 2 : 100.0;\n"


def tagged(text, *tags):
    return text.replace("<END", "\n".join([*tags, "<END"]))


def tntp_files(tmp_path, network=NETWORK, trips=TRIPS):
    return written(tmp_path, network, "two_net.tntp"), written(tmp_path, trips, "two_trips.tntp")


def written(tmp_path, content, name="limits.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name
