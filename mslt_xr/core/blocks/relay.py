from ..relay import relayed as relayed
