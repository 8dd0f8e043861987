// One file loads the sink once for all of these.
import './suites/conformance.js';
import './suites/merge.js';
import './suites/history.js';
import './suites/columns.js';
import './suites/json.js';
import './suites/adoption.js';
import './suites/upkeep.js';
import './suites/concurrency.js';
import './suites/operations.js';
import './suites/whole-commits.js';
