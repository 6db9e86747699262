"""The families to develop on."""

from .chemistry import coagulation, first_order_network, silenced_gene
from .finance import catastrophe_ruin, credit_portfolio, guaranteed_fund, portfolio_insurance
from .operations import garch_option, pumping_stations, redialling
from .physics import chain_branching, directed_polymer, morans_i, neutron_shield
from .poor_scores import gateway_shortage, ligand_escape, permutation_test
from .queueing import degraded_link, last_customer, shared_buffer
from .reliability import repairable_plant, series_system, station_blackout
from .several_ways import fined_shifts, stop_loss, worn_bearings
from .statistics import control_charts, pearsons_chi_square

FAMILIES = [
    *(series_system, repairable_plant, degraded_link, shared_buffer),
    *(credit_portfolio, catastrophe_ruin, guaranteed_fund),
    *(first_order_network, silenced_gene, control_charts),
    *(worn_bearings, fined_shifts, stop_loss),
    *(ligand_escape, permutation_test, gateway_shortage),
    *(pumping_stations, redialling, garch_option, chain_branching, morans_i, directed_polymer),
    *(station_blackout, last_customer, portfolio_insurance),
    *(neutron_shield, coagulation, pearsons_chi_square),
]
