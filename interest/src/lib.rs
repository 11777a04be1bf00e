//! Grids, regions and areas of interest, turned into gak tags.
