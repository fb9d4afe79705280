from jaxtrans._cli import entry

entry()
