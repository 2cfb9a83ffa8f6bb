draw_runs = None
