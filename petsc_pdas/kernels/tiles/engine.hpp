// All the tile kernels. tile.hpp explains the words, and is the place to start.
#pragma once

#include "certificate.hpp"
#include "fields.hpp"
#include "listing.hpp"
#include "sweeps.hpp"
#include "volumes.hpp"
