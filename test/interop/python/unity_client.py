"""Reads a Unity Catalog server with the official client, and prints what that understood as JSON.

Usage: unity_client.py URL TOKEN. The schema main.gold must have `managed`, `on_s3`, `on_azure` and `view`.
The package's classes for the Delta API's calls cannot be imported, so only its models are used for those.
"""

import asyncio
import json
import sys

import aiohttp
from unitycatalog import client
from unitycatalog.delta.models.delta_catalog_config import DeltaCatalogConfig
from unitycatalog.delta.models.delta_credentials_response import DeltaCredentialsResponse
from unitycatalog.delta.models.delta_error_response import DeltaErrorResponse
from unitycatalog.delta.models.delta_load_table_response import DeltaLoadTableResponse

TABLES = "/catalogs/main/schemas/gold/tables"


async def refusal(call):
    try:
        await call
    except client.ApiException as error:
        return error.status


async def read_older(api):
    tables, pages, token = client.TablesApi(api), [], None
    while token or not pages:
        page = await tables.list_tables("main", "gold", page_token=token)
        pages.append([[table.name, table.table_type] for table in page.tables or []])
        token = page.next_page_token
    managed = await tables.get_table("main.gold.managed")
    asked = client.DeltaGetCommits(table_id=managed.table_id, table_uri=managed.storage_location, start_version=0)
    # The client leaves out the body of a GET, which this call requires.
    url = f"{api.configuration.host}/delta/preview/commits"
    async with aiohttp.request("GET", url, json=asked.to_dict(), headers=api.default_headers) as response:
        commits = client.DeltaGetCommitsResponse.from_json(await response.text())

    async def credentials(name):
        table_id = (await tables.get_table(f"main.gold.{name}")).table_id
        asked = client.GenerateTemporaryTableCredential(table_id=table_id, operation=client.TableOperation.READ)
        return await client.TemporaryCredentialsApi(api).generate_temporary_table_credentials(asked)

    s3, azure = await credentials("on_s3"), await credentials("on_azure")
    keys = s3.aws_temp_credentials
    return {
        "schemas": [schema.name for schema in (await client.SchemasApi(api).list_schemas("main")).schemas],
        "pages": pages,
        "table": [managed.table_id, managed.storage_location, commits.latest_table_version],
        "commits": sorted([commit.version, commit.file_name] for commit in commits.commits),
        "s3": [keys.access_key_id, keys.secret_access_key, keys.session_token, s3.expiration_time],
        "azure": azure.azure_user_delegation_sas.sas_token,
        "missing": await refusal(tables.get_table("main.gold.none")),
    }


async def read_delta(api):
    async def get(model, path):
        response = await api.call_api("GET", f"{api.configuration.host}/delta/v1{path}", dict(api.default_headers))
        return model.model_validate_json(await response.read())

    async def credentials(name):
        answer = await get(DeltaCredentialsResponse, f"{TABLES}/{name}/credentials?operation=READ")
        return answer.storage_credentials[0]

    managed = await get(DeltaLoadTableResponse, f"{TABLES}/managed")
    s3, azure = await credentials("on_s3"), await credentials("on_azure")
    keys = s3.config
    return {
        "version": (await get(DeltaCatalogConfig, "/config?catalog=main&protocol-versions=1.0")).protocol_version,
        "table": [str(managed.metadata.table_uuid), managed.metadata.location, managed.latest_table_version],
        "commits": sorted([commit.version, commit.file_name] for commit in managed.commits),
        "s3": [keys.s3_access_key_id, keys.s3_secret_access_key, keys.s3_session_token, s3.expiration_time_ms],
        "azure": azure.config.azure_sas_token,
        "missing": (await get(DeltaErrorResponse, f"{TABLES}/none")).error.type,
        "view": (await get(DeltaErrorResponse, f"{TABLES}/view")).error.type,
    }


async def main(url, token):
    configuration = client.Configuration(host=f"{url}/api/2.1/unity-catalog")
    async with client.ApiClient(configuration, header_name="Authorization", header_value=f"Bearer {token}") as api:
        print(json.dumps({"older": await read_older(api), "delta": await read_delta(api)}))


asyncio.run(main(*sys.argv[1:]))
