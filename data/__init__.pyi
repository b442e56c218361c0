from ._events.sums import sum_events as sum_events
from ._examples import example as example
from ._margins.scenarios import Scenario as Scenario
from ._read.table import read_table as read_table
