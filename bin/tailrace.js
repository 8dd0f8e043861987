#!/usr/bin/env node
import { loadPrograms } from '../dist/services/cli/src/start/bundle.js';

await (await loadPrograms()).main();
