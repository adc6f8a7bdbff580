"""Static counts in the machine code of `fpt_walk`."""

import re

import numpy as np
from scipy.sparse import csgraph, csr_array


class StepPath:
    """The loop that a thread runs while no walker ends.

    Taking, ending and pausing a walker all touch global memory, and a step of a formula does not.
    So this loop is the largest set of instructions that can repeat without touching it.
    """

    def __init__(self, listing):
        body = re.search(r"^fpt_walk:(.*?)(?=^//-----|\Z)", listing, re.S | re.M)[1]
        texts, labels = [], {}
        for label, text in re.findall(r"^([.$\w]+):|/\*[0-9a-f]{4,}\*/\s+(.*?);", body, re.M):
            if label:
                labels[label] = len(texts)
            else:
                texts.append(text.strip())
        names = [re.sub(r"^@\S+\s+", "", text).split()[0] for text in texts]
        edges = []
        for i, (text, name) in enumerate(zip(texts, names, strict=True)):
            if re.match(r"LDG|STG|ATOM|RED", name) and not text.startswith("@"):
                continue
            conditional = text.startswith("@") or re.search(r"BRA\S* +!?U?[PR]", text)
            if name.startswith("BRA") or (name.startswith("CALL") and "(.L_" in text):
                edges.append((i, labels[re.search(r"`\((.*?)\)", text)[1]]))
            if (conditional or not re.match("BRA|EXIT|RET", name)) and i + 1 < len(texts):
                edges.append((i, i + 1))
        graph = csr_array((np.ones(len(edges)), np.array(edges).T), shape=(len(texts),) * 2)
        component = csgraph.connected_components(graph, connection="strong")[1]
        members = np.flatnonzero(component == np.bincount(component).argmax())
        self.instructions = [names[i] for i in members]

    def double_precision(self):
        return [
            name for name in self.instructions if re.match(r"D(ADD|MUL|FMA|SETP)|.*(F64|64H)", name)
        ]
