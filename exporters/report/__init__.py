def write_report(path, arms, files):
    path.write_text("")
