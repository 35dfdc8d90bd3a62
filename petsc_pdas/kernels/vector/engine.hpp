// This header includes all the kernels of the vector engine. Start with layout.hpp, which defines the words.
#pragma once

#include "certificate.hpp"
#include "drag.hpp"
#include "fields.hpp"
#include "inclination.hpp"
#include "listing.hpp"
#include "sweeps.hpp"
#include "volumes.hpp"
