"""What identifies the variants and people of genotypes, beyond their IDs.

A variant is its chromosome, its position and its two alleles, in either order. A person is a family
and an ID within it. These lie in coordinates beside the labels.
"""

import numpy as np
import pandas as pd
import xarray as xr

VARIANT = ("chromosome", "position", "allele_1", "allele_2")
FAMILY = "family"
FILE_IDS = ("variant_id", "sample_id")
"""The IDs as the file gives them, kept where some are missing or repeat and so are not labels."""
COORDINATES = (*VARIANT, FAMILY, *FILE_IDS)
_UNKNOWN_ALLELES = ("0", ".")
_NUMBERED_CHROMOSOMES = {"X": "23", "Y": "24", "XY": "25", "MT": "26", "M": "26"}


def identities(
    ours: xr.Dataset, theirs: xr.Dataset, dims: tuple[str, str], labels: list[pd.Index]
) -> list[pd.Index]:
    """What to compare along one dimension of each side: their `labels`, unless of genotypes.

    `ours` and `theirs` hold the coordinates along the two `dims`.
    """
    sides = list(zip((ours, theirs), dims, strict=True))
    if are_variants(ours) and are_variants(theirs):
        names = [(name, name) for name in VARIANT] + [dims]
        if all(np.array_equal(ours[a].values, theirs[b].values) for a, b in names):
            return [pd.RangeIndex(ours.sizes[dims[0]])] * 2  # Spares making text for millions.
        return _variant_names(*(_variants(*side) for side in sides))
    if all(FAMILY in coords and dim == "sample" for coords, dim in sides):
        return [_text(coords[FAMILY]) + " " + _file_ids(coords, dim) for coords, dim in sides]
    for own, (coords, dim) in enumerate(sides):
        other = sides[1 - own][0]
        if any(name in coords and name not in other for name in FILE_IDS):
            # A result that knows only the file's IDs, such as ".", is matched by those.
            ids = _file_ids(coords, dim)
            if labels[1 - own].isin(ids.difference(labels[own])).any():
                labels[own] = ids
    return labels


def are_variants(coords: xr.Dataset) -> bool:
    return all(name in coords and coords[name].ndim == 1 for name in VARIANT)


def counts_other_allele(ours: xr.Dataset, theirs: xr.Dataset, positions: np.ndarray) -> np.ndarray:
    """For each of our variants, whether theirs at `positions` has the alleles the other way."""
    if all(
        np.array_equal(ours[name].values, theirs[name].values[positions]) for name in VARIANT[2:]
    ):
        return np.zeros(len(positions), bool)
    our_first, our_second = (_text(ours[name]).str.upper() for name in VARIANT[2:])
    first, second = (_text(theirs[name]).str.upper()[positions] for name in VARIANT[2:])
    kept = (first == our_first) & ~first.isin(_UNKNOWN_ALLELES)
    kept |= (second == our_second) & ~second.isin(_UNKNOWN_ALLELES)
    return (positions >= 0) & ~kept & ((first != our_first) | (second != our_second))


def _text(coord: xr.DataArray) -> pd.Index:
    return pd.Index(coord.values.astype(str), dtype=object)


def _file_ids(coords: xr.Dataset, dim: str) -> pd.Index:
    return _text(coords[next((name for name in FILE_IDS if name in coords), dim)])


def _variants(coords: xr.Dataset, dim: str) -> pd.DataFrame:
    """Each variant's ID, locus and alleles. One without a position has its ID for a locus."""
    chromosome, position, first, second = (_text(coords[name]) for name in VARIANT)
    chromosome = pd.Series(chromosome).str.upper().str.removeprefix("CHR")
    table = pd.DataFrame({"id": _file_ids(coords, dim), "placed": position != "0"})
    locus = chromosome.replace(_NUMBERED_CHROMOSOMES) + ":" + position.to_numpy()
    return table.assign(
        locus=locus.where(table["placed"], table["id"]),
        first=first.str.upper(),
        second=second.str.upper(),
    )


def _variant_names(ours: pd.DataFrame, theirs: pd.DataFrame) -> list[pd.Index]:
    """Text that is the same for the same variant, whichever allele comes first."""
    if not (ours["placed"].any() and theirs["placed"].any()):
        ours = ours.assign(locus=ours["id"])
        theirs = theirs.assign(locus=theirs["id"])
    tables = [_with_both_alleles(ours, theirs), _with_both_alleles(theirs, ours)]
    names = []
    for table in tables:
        alleles = np.sort(table[["first", "second"]].to_numpy(), axis=1)
        names.append(table["locus"] + " " + alleles[:, 0] + " " + alleles[:, 1])
    # Arrays often type a variant twice, under two IDs.
    repeated = pd.concat([each[each.duplicated()] for each in names])
    return [
        pd.Index(each.mask(each.isin(repeated), each + " " + table["id"]))
        for each, table in zip(names, tables, strict=True)
    ]


def _with_both_alleles(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """PLINK writes 0 for an allele that nobody in the file has. The other side may name it."""
    unknown = table["first"].isin(_UNKNOWN_ALLELES)
    if not unknown.any():
        return table
    single = other.drop_duplicates("locus", keep=False).set_index("locus")
    there = single.reindex(table["locus"]).set_axis(table.index)
    first = table["first"].mask(unknown & (there["second"] == table["second"]), there["first"])
    first = first.mask(unknown & (there["first"] == table["second"]), there["second"])
    # Where each file has only the allele that the other lacks, each names the other's.
    opposite = there["first"].isin(_UNKNOWN_ALLELES) & (there["second"] != table["second"])
    return table.assign(first=first.mask(unknown & opposite, there["second"]))
