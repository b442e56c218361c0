from ._events import sum_events as sum_events
from ._examples import example as example
from ._read import read_table as read_table
from ._scenarios import Scenario as Scenario
